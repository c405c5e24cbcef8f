"""Paths as text that reads the same on every system."""

import os
from pathlib import PurePath

# TOML reads the \t of "data\targets.csv" as a tab, and likewise \b, \f, \n and \r.
MISREAD_BACKSLASH = (
    "the backslash and the next letter are read as one character, such as a tab. Write paths with "
    "forward slashes."
)


def path_from(folder: PurePath, path: PurePath) -> str:
    """The way from the folder to the path, with forward slashes; the whole path if there is none.

    On Windows there is none to another drive or network share.
    """
    try:
        return os.path.relpath(path, folder).replace(os.sep, "/")
    except ValueError:
        return path.as_posix()
