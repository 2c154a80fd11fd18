"""Spread batches of members over the cores, show progress, and stop on Ctrl-C."""

import contextlib
import copy
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_QUIET_SECONDS = 3.0
_LOG_SECONDS = 10.0


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Cancelled(Exception):
    pass


def _as_caller(function: Callable[[], T]) -> Callable[[], T]:
    """`function` with the caller's 64-bit mode and default device, which may be set for the
    caller's thread alone."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run() -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function()

    return run


class Job:
    """One call's workers and progress. Use it as a context manager.

    XLA does not spread a small loop over cores, so each thread runs whole kernel calls.
    """

    def __init__(self, title: str, total: int, threads: int, progress: bool | None) -> None:
        self.title, self.total, self.threads, self.done = title, total, threads, 0.0
        self._progress = progress
        self._stop, self._lock, self._local = threading.Event(), threading.Lock(), threading.local()
        self._pool = ThreadPoolExecutor(threads + 1, "jaxeco")  # one is for `meanwhile`

    def __enter__(self) -> "Job":
        if self._progress is not False:
            self._reporter = threading.Thread(target=self._report, daemon=True)
            self._reporter.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)
        if self._progress is not False:
            self._reporter.join()

    @property
    def worker_number(self) -> int:
        """The number of the worker that is asking; zero outside `map`."""
        return getattr(self._local, "worker_number", 0)

    def check(self) -> None:
        """Called between kernel calls: leave the batch if the job has been stopped."""
        if self._stop.is_set():
            raise _Cancelled

    def advance(self, members: float) -> None:
        """Count work as done."""
        with self._lock:
            self.done += members

    def uncounted(self) -> "Job":
        """The same workers, for side work that is no part of the progress."""
        return copy.copy(self)

    def meanwhile(self, work: Callable[[], T]) -> Callable[[], T]:
        """Run something on a spare thread. Gives a function that waits for its result."""
        return self._pool.submit(_as_caller(work)).result

    def batches(self, count: int, most: int, unit: int = 1) -> Iterator[slice]:
        """`range(count)` in slices of at most `most`, as many for each thread of `map`."""
        threads = 1 if getattr(self._local, "inside", False) else self.threads
        parts = threads * max(1, -(-count // (threads * max(1, most))))
        size = max(1, min(most, -(-count // (parts * unit)) * unit))
        return (slice(i, min(i + size, count)) for i in range(0, count, size))

    def map(self, work: Callable[[Any], T], batches: Sequence[Any] | Iterator[Any]) -> list[T]:
        """`work` on each batch. Inside a worker it runs in place."""
        batches = list(batches)
        if len(batches) <= 1 or getattr(self._local, "inside", False):
            return [work(batch) for batch in batches]
        results: list[Any] = [None] * len(batches)
        queue = iter(range(len(batches)))

        def worker(worker_number: int) -> None:
            self._local.inside, self._local.worker_number = True, worker_number
            for i in queue:
                self.check()
                results[i] = work(batches[i])

        numbers = range(min(self.threads, len(batches)))
        waiting = {self._pool.submit(_as_caller(functools.partial(worker, i))) for i in numbers}
        while waiting:  # with a timeout, so that Ctrl-C is heard on every platform
            finished, waiting = wait(waiting, 0.2, FIRST_EXCEPTION)
            for future in finished:
                future.result()
        return results

    def _report(self) -> None:
        if not self._progress and self._stop.wait(_QUIET_SECONDS):
            return
        with self._display() as show:
            show()
            while not self._stop.wait(0.2):
                show()

    @contextlib.contextmanager
    def _display(self) -> Iterator[Callable[[], None]]:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            with Progress(console=console, transient=True, redirect_stdout=False) as bar:
                task = bar.add_task(self.title, total=self.total)
                yield lambda: bar.update(task, completed=self.done)
            return
        due = time.monotonic()

        def log() -> None:
            nonlocal due
            if time.monotonic() >= due:
                due += _LOG_SECONDS
                share = min(max(self.done / self.total, 0), 1)
                print(f"{self.title}: {share:.0%} of {self.total:,}", file=sys.stderr, flush=True)

        yield log
