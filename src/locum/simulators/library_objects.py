"""The parts of an object from an installed library, for the fingerprint in `closures.py`."""

import inspect
import io
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from locum.simulators.source_code import LOGGING_METHODS

LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
)
# The state of these modules' objects changes as they are used, and is no part of the model.
STATEFUL_MODULES = (
    *("random", "numpy.random", "itertools", "logging", "_io", "tqdm", "matplotlib"),
    *("threading", "queue", "multiprocessing", "concurrent", "unittest"),
)


def is_installed(module: ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    return (getattr(module, "__file__", None) or LIBRARY_FOLDERS[0]).startswith(LIBRARY_FOLDERS)


def is_from_library(kind: type) -> bool:
    return is_installed(sys.modules.get(kind.__module__))


def library_object_parts(value: Any) -> list[Any]:
    """Its type, its name and its plain public fields, then any state that those leave out."""
    fields, name = getattr(value, "__dict__", {}), getattr(value, "__name__", None)
    plain = str | int | float | tuple | np.ndarray
    public = {
        k: v for k, v in fields.items() if k == "kwds" or (k[0] != "_" and isinstance(v, plain))
    }
    if name is None:
        hidden = [] if _is_stateful(value) else pickled_parts(value, public)
    else:  # a compiled function, or a method such as `rates.get`, which reads its object
        owner = getattr(value, "__self__", None)
        unbound = owner is None or isinstance(owner, ModuleType | type) or _is_stateful(owner)
        hidden = [] if unbound or name in LOGGING_METHODS else [owner]
    return [type(value), name, public, *hidden]


def _is_stateful(value: Any) -> bool:
    module = f"{type(value).__module__}."
    return isinstance(value, Iterator) or any(module.startswith(f"{m}.") for m in STATEFUL_MODULES)


def has_slots(kind: type) -> bool:
    """Whether a user's class keeps state outside `__dict__`, in slots or in a compiled base."""
    own = (base for base in kind.__mro__ if not is_from_library(base))
    compiled = inspect.isbuiltin(kind.__new__) and kind.__new__ is not object.__new__
    return compiled or any(vars(base).get("__slots__") for base in own)


def pickled_parts(value: Any, known: Mapping[str, Any]) -> list[Any]:
    """What cloudpickle makes of a value. Empty if that adds nothing to the `known` fields.

    Only the outer object is pickled, and what it holds goes back to the walk. A whole pickle
    would differ between sessions, in the order of sets and the ids of a notebook's classes.
    """
    held: list[Any] = []

    class OuterPickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if part is value:
                return None
            held.append(part)
            return len(held)

    def is_known(part: Any) -> bool:
        if isinstance(part, dict):
            return all(key in known or field is None for key, field in part.items())
        return part is type(value) or (isinstance(part, tuple) and not part)

    try:
        OuterPickler(pickled := io.BytesIO(), protocol=5).dump(value)
    except Exception:  # a lock or a connection, which may raise anything
        return []
    return [] if held and all(map(is_known, held)) else [pickled.getvalue(), *held]
