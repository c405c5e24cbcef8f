"""Other processes: how they ended, whether they live, and how to end a whole tree."""

import ctypes
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from locum.simulators.simulator import RunFailed, RunKilled

# Sent by a user, a scheduler or the system when memory runs out. A crash is the model's own.
OUTSIDE_SIGNALS = ("SIGKILL", "SIGTERM", "SIGHUP", "SIGINT", "SIGXCPU")
START_TOLERANCE_SECONDS = 2.0  # start times are read from a clock that can be adjusted
ANSWER_SECONDS = 10  # a program tells its version in a moment; nothing must wait on a hung disk
SHELL_OFFSET = 128  # a shell exits with this plus the signal that ended its program
CONTROL_C_EXIT = 0xC000013A  # on Windows: Ctrl-C, a closed console, or the user logged off
JOB_LIMITS, KILL_ON_JOB_CLOSE = 9, 0x2000  # JobObjectExtendedLimitInformation, and one of its flags

# Arguments for Popen that keep a process and all that it starts from the terminal's Ctrl-C, which
# is the coordinator's to handle. Its descendants can then be found even after their parents die.
APART: dict[str, Any]
if sys.platform == "win32":
    APART = {"creationflags": subprocess.CREATE_NO_WINDOW}  # a console of its own, never shown
else:
    APART = {"start_new_session": True}


def exit_failure(program: str, status: int) -> RunFailed:
    """The failure that this exit status stands for."""
    number = -status if status < 0 else (status - SHELL_OFFSET) * (sys.platform != "win32")
    name = next((each.name for each in signal.Signals if each == number), f"signal {number}")
    failure = RunKilled if name in OUTSIDE_SIGNALS else RunFailed
    if status < 0:
        return failure(f"{program} was ended by {name}.")
    if status == CONTROL_C_EXIT:
        return RunKilled(f"{program} was interrupted.")
    meaning = f", which a shell gives for {name}" * (failure is RunKilled)
    return failure(f"{program} exited with status {status}{meaning}.")


def answer_of(command: list[str | Path], environment: dict[str, str]) -> str | None:
    """What a program prints, or why it cannot start. None if it does not answer in time."""
    try:
        ended = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            timeout=ANSWER_SECONDS,
        )
    except subprocess.TimeoutExpired:
        return None
    except OSError as error:
        return str(error.strerror)
    return (ended.stderr + ended.stdout).decode(errors="replace")


def module_paths() -> list[str]:
    """`sys.path`, for another process of this Python that may work in another folder.

    An entry that is no path stays as it is: an editable install finds its packages by one.
    """
    entries = (path or os.curdir for path in sys.path if isinstance(path, str))
    return [os.path.abspath(path) if os.path.exists(path) else path for path in entries]


def is_alive(pid: int, started: float) -> bool:
    """The start time tells the process from a later one with the same id."""
    try:
        process = psutil.Process(pid)
        same = abs(process.create_time() - started) < START_TOLERANCE_SECONDS
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


class _JobLimits(ctypes.Structure):
    """Windows' JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("times", ctypes.c_int64 * 2),
        ("flags", ctypes.c_uint32),
        ("sizes_and_affinity", ctypes.c_size_t * 4),
        ("classes", ctypes.c_uint32 * 2),
        ("counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


def own_descendants() -> None:
    """On Windows, which has no process groups, have all that this process starts end with it.

    It joins a job object and holds the only handle to it, which the system closes as it ends.
    """
    if sys.platform == "win32":
        kernel, limits = ctypes.WinDLL("kernel32"), _JobLimits(flags=KILL_ON_JOB_CLOSE)
        kernel.CreateJobObjectW.restype = kernel.GetCurrentProcess.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        kernel.SetInformationJobObject(job, JOB_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(kernel.GetCurrentProcess()))


def end_tree(leader: int) -> None:
    """End a process and all that it started. Orphans are reached if it was started `APART`."""
    members = []
    with suppress(psutil.Error):
        members = psutil.Process(leader).children(recursive=True)
        # The leader goes first, or it would report its children's end as the run's error.
        members.insert(len(members) if leader == os.getpid() else 0, psutil.Process(leader))
    for member in members:
        if member.pid != os.getpid() or sys.platform == "win32":
            with suppress(psutil.Error):
                member.kill()
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
