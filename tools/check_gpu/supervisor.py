"""Jobs run in another process, since a fault on a GPU can hang it or spoil all later work."""

import multiprocessing
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

# A traceback shows so many of its innermost frames.
_FRAMES = 6
# The seconds that a process gets to exit by itself.
_TO_EXIT = 5


class Job(NamedTuple):
    """``function`` returns a line to print, or raises."""

    name: str
    function: Callable[..., str]
    arguments: tuple[Any, ...] = ()


def _serve(connection: Connection) -> None:
    while True:
        try:
            job = connection.recv()
        except EOFError:
            return
        try:
            connection.send((True, job.function(*job.arguments)))
        except AssertionError as error:
            connection.send((False, str(error)))
        except Exception:
            connection.send((None, "\n" + traceback.format_exc(-_FRAMES)))


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()

    def run(self, job: Job, seconds: float) -> tuple[bool | None, str]:
        """Return whether the job passed, or None if the process can no longer be trusted."""
        try:
            self._connection.send(job)
            if self._connection.poll(seconds):
                return self._connection.recv()
        except (EOFError, OSError):
            return None, "its process died"
        return None, f"stopped after {seconds:.0f} s"

    def stop(self, patience: float = 0) -> None:
        self._connection.close()
        self._process.join(patience)
        self._process.kill()
        self._process.join(_TO_EXIT)


def supervise(jobs: list[Job], seconds: float, for_one_job: float) -> list[str]:
    """Print each job's outcome as it ends, and return the names of those that did not pass."""
    end, failed, worker = time.monotonic() + seconds, [], None
    try:
        for job in jobs:
            start, passed, text = time.monotonic(), False, "no time was left"
            if start < end:
                worker = worker or _Worker()
                passed, text = worker.run(job, min(for_one_job, end - start))
            if passed is None and worker:
                worker.stop()
                worker = None
            failed += [] if passed else [job.name]
            taken = time.monotonic() - start
            print(f"{'ok  ' if passed else 'FAIL'} {taken:5.1f} s  {job.name}: {text}", flush=True)
    finally:
        if worker:
            worker.stop(_TO_EXIT)
    return failed
