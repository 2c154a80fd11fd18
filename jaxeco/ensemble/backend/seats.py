"""Number the workers on one machine, so that each can take a device of its own."""

import contextlib
import functools
import getpass
import hashlib
import itertools
import os
import platform
import tempfile
from pathlib import Path

import filelock

_held: list[filelock.BaseFileLock] = []


@functools.cache
def seat_of(worker: str) -> int:
    """The lowest number that no living worker has, among those that see the same devices.

    A seat is a file lock, which dies with its process. Where there are no locks, it is a guess.
    """
    with contextlib.suppress(OSError, KeyError, NotImplementedError):
        room = repr((platform.node(), getpass.getuser(), os.environ.get("CUDA_VISIBLE_DEVICES")))
        stem = "jaxeco-" + hashlib.sha256(room.encode()).hexdigest()[:16]
        for seat in itertools.count():
            path = Path(tempfile.gettempdir(), f"{stem}-{seat}.lock")
            with contextlib.suppress(filelock.Timeout):
                (lock := filelock.FileLock(path, thread_local=False)).acquire(blocking=False)
                _held.append(lock)
                return seat
    return os.getpid()
