"""The `Executor` protocol, and the two executors that make runs on this machine.

Each worker is a process with two pipes to itself, so a crash or a timeout costs only the run that
it was making. A library's pool would fail every pending run, or replace a worker that has grown.
"""

import gc
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import cloudpickle
import psutil

from locum.problem.errors import InputError, LocumError
from locum.problem.runs import LOST
from locum.simulators import worker
from locum.simulators.processes import APART, end_tree, module_paths
from locum.simulators.simulator import ENDED_WHILE_IDLE, Call, attempt, failure, ran_out_of_memory
from locum.simulators.spool import Spool
from locum.simulators.streams import copying_stderr, log_tail, skip_to_answers, with_output
from locum.simulators.watch import Rewritten, WatchedModel, Work
from locum.store.records import RunResult, Task

TICK_SECONDS = 0.1  # the resolution of timeouts, and the longest wait in `collect`
MAX_STARTS = 3  # workers that may die while loading the model; one death may be chance
THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
DIED = "The worker died during this run: the model crashed, or ran out of memory, or was killed."
ENDED = "ended"  # news of a worker, beside its own answers and a task whose time has run out
START = "import sys; sys.path[:] = sys.argv[1:]; from locum.simulators.worker import main; main()"


class Executor(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks may be out at once. On a cluster it changes, and may be zero."""
        ...

    def submit(self, task: Task) -> None: ...

    def collect(self) -> list[RunResult]:
        """The tasks that have ended. Waits a moment for one, and may return none."""
        ...

    def close(self) -> None:
        """Stop any run that is still going."""
        ...


class InProcess:
    """One run at a time in this process: no start-up cost, and a debugger works."""

    workers = 1

    def __init__(self, model: Call | WatchedModel, spool: Spool | None) -> None:
        self._model, self._spool = model, spool
        self._tasks: list[Task] = []

    def submit(self, task: Task) -> None:
        self._tasks.append(task)

    def collect(self) -> list[RunResult]:
        task = self._tasks.pop(0)
        with copying_stderr() as copy:
            result = None
            with suppress(Rewritten):
                result = self._run(task, False)
            if result is None or ran_out_of_memory(result):  # this process cannot be replaced
                gc.collect()
                result = self._run(task, True)
            result = with_output(result, copy.printed)
        if self._spool:
            self._spool.leave(result)
        return [result]

    def close(self) -> None:
        self._tasks.clear()

    def _run(self, task: Task, is_retry: bool) -> RunResult:
        if isinstance(self._model, WatchedModel):
            return self._model.attempt(task, is_retry)
        return attempt(self._model, task)


def local_executor(work: Work, workers: int) -> Executor:
    """A worker makes the runs, so that a model which crashes Python costs only that run."""
    if work.simulator.lives_here and workers == 1 and work.timeout is None:
        return InProcess(WatchedModel(work), work.spool)
    return Pool(work, workers)


class _Worker:
    """One worker. It loads the model first, and that time does not count against a timeout."""

    def __init__(
        self, work: bytes, threads: int | None, news: "queue.SimpleQueue[Any]", starts: int
    ) -> None:
        self.starts, self._news = starts, news
        self.retrying = False  # its run was already void once, as for lack of memory
        self.is_loaded = self.has_ended = False
        self._answered = threading.Event()
        self._since = time.monotonic()
        self._folder = Path(tempfile.mkdtemp(prefix="locum-"))
        (self._folder / worker.WORK).write_bytes(work)  # a pipe would hold this process up
        limits = dict.fromkeys(THREAD_LIMITS, str(threads)) if threads else {}
        with (self._folder / worker.LOG).open("a+b") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-c", START, *module_paths()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=os.environ | limits,
                **APART,
            )
        self._send((os.getpid(), psutil.Process().create_time(), self._folder, sys.argv))
        threading.Thread(target=self._listen, daemon=True).start()

    def start(self, task: Task, timeout: float | None) -> None:
        self._since, self._answered = time.monotonic(), threading.Event()
        if timeout is not None:
            countdown = timeout, self._answered, task
            threading.Thread(target=self._count_down, args=countdown, daemon=True).start()
        self._send((task, self.retrying))

    def lose(self, task: Task, reason: str) -> RunResult:
        """Kill the worker, and report its run as lost."""
        return with_output(failure(task, LOST, reason, time.monotonic() - self._since), self.kill())

    def kill(self) -> str:
        """End the worker and all that it started. Returns the end of what the model printed."""
        assert self._process.stdin
        end_tree(self._process.pid)
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()
        printed = log_tail(self._folder / worker.LOG)
        shutil.rmtree(self._folder, ignore_errors=True)
        return printed

    def _send(self, request: Any) -> None:
        assert self._process.stdin
        with suppress(OSError):  # it has ended, as `_listen` finds
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as answers, suppress(Exception):  # an answer may be cut short
            skip_to_answers(answers, self._folder / worker.LOG)
            while True:
                answer = pickle.load(answers)
                self._answered.set()
                self._news.put((self, answer))
        self.has_ended = True
        self._answered.set()
        self._news.put((self, ENDED))

    def _count_down(self, seconds: float, answered: threading.Event, task: Task) -> None:
        """Report the task unless it ends within these seconds.

        This counts ticks and reads no clock, so a pause of any length (Ctrl-Z, a suspended job, a
        machine that sleeps) uses up one tick.
        """
        while seconds > 0:
            if answered.wait(min(seconds, TICK_SECONDS)):
                return
            seconds -= TICK_SECONDS
        self._news.put((self, task))


class Pool:
    """Workers start when they are first needed, and stay for the next run."""

    def __init__(self, work: Work, workers: int, threads: int | None = None) -> None:
        """`threads` caps each worker's BLAS; by default they share the cores."""
        self.workers, self._work, self._threads = workers, work, threads
        if threads is None and workers > 1:
            from loky import cpu_count  # it knows a container's limits

            self._threads = max(1, cpu_count() // workers)
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Task] = {}
        self._news: queue.SimpleQueue[tuple[_Worker, Any]] = queue.SimpleQueue()

    def submit(self, task: Task) -> None:
        while self._idle:
            if (process := self._idle.pop()).has_ended:  # which is no fault of this run
                process.kill()
            else:
                self._busy[process] = task
                return process.start(task, self._work.timeout)
        self._hire(task)

    def collect(self) -> list[RunResult]:
        results: list[RunResult] = []
        with suppress(queue.Empty):
            process, news = self._news.get(timeout=TICK_SECONDS)
            while True:
                if process in self._busy and (result := self._hear(process, news)):
                    results.append(result)
                process, news = self._news.get_nowait()
        return results

    def close(self) -> None:
        processes, self._busy, self._idle = [*self._busy, *self._idle], {}, []
        for process in processes:
            process.kill()

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self._work)
        except Exception as error:  # an object may raise anything
            raise InputError(
                "The model cannot be sent to a worker: it holds something like an open file or a "
                'lock.\nPut it in a file and name it as "model.py:simulate", or use one worker and '
                "no timeout."
            ) from error

    def _hire(self, task: Task, retrying: bool = False, starts: int = 1) -> None:
        process = _Worker(self._pickled, self._threads, self._news, starts)
        self._busy[process], process.retrying = task, retrying

    def _hear(self, process: _Worker, news: Any) -> RunResult | None:
        """Move a worker on to its next stage, and return its run's result if there is one."""
        task = self._busy[process]
        if news == worker.LOADED:
            process.is_loaded = True
            process.start(task, self._work.timeout)
            return None
        if isinstance(news, Task) and news is not task:  # that run ended as its time ran out
            return None
        del self._busy[process]
        if news is task:
            reason = f"The run was stopped at its timeout of {self._work.timeout:g} seconds."
            return process.lose(task, reason)
        if isinstance(news, RunResult) and news.status != LOST:
            process.retrying = False
            self._idle.append(process)
            return news
        if news == ENDED and process.is_loaded:
            return process.lose(task, DIED)
        printed = process.kill()  # also after a lost run, which may have left processes behind
        if isinstance(news, LocumError):
            raise news
        if news == ENDED:
            if process.starts >= MAX_STARTS:
                raise LocumError(f"Workers die while loading the model.\n{printed}")
            self._hire(task, process.retrying, process.starts + 1)
        elif isinstance(news, Rewritten) or (_deserves_retry(news) and not process.retrying):
            self._hire(task, retrying=True)
        else:
            return news
        return None


def _deserves_retry(lost: RunResult) -> bool:
    """Earlier runs may have leaked the memory that this one lacked."""
    return ran_out_of_memory(lost) or lost.error.startswith(ENDED_WHILE_IDLE)
