"""One writer for each store, and no change by any writer whose turn is over.

A file lock turns a second writer away, and dies with its holder. It cannot stop the tasks that an
interrupted run has left on a cluster, and some file systems have none. So each writer also gets a
folder of its own, a fencing token in Kleppmann's sense. Files are staged there, and enter the store
only by being renamed out of it. Once that folder is gone, the file system refuses both steps.
"""

import contextlib
import dataclasses
import errno
import functools
import os
import shutil
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, TypeVar

import filelock

T = TypeVar("T")
WORK = ".jaxeco"
RETRY_SECONDS = (0.1, 0.5, 2.0, 5.0)
"""The waits before each further try, after an error from the file system."""
_committing = threading.Lock()


def retried(action: Callable[[], T]) -> T:
    """The result of `action`, which is tried again after what may be a passing error."""
    for seconds in RETRY_SECONDS:
        with contextlib.suppress(OSError):
            return action()
        time.sleep(seconds)
    return action()


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write files by their relative paths. Nothing above `folder` is ever created."""
    for name, content in files.items():
        for parent in reversed(PurePosixPath(name).parents):
            (folder / parent).mkdir(exist_ok=True)
        with (folder / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())  # a network file system may report a full disk only now


def _move(source: Path, target: Path) -> None:
    """Merge a tree into another, by renaming alone."""
    if source.is_dir() and target.is_dir():
        for child in list(source.iterdir()):
            _move(child, target / child.name)
    else:
        source.replace(target)


class Parcel(NamedTuple):
    """Staged files."""

    folder: Path
    entries: tuple[str, ...]
    """What the folder holds, in the order in which it is to enter the store."""


@dataclasses.dataclass(frozen=True)
class Writer:
    """One run's right to change a store. It can be sent to other processes, to stage files."""

    store: Path
    folder: Path

    def attempt(self, action: Callable[[], T]) -> T:
        """The result of `action`, `retried` for as long as this writer's turn lasts."""

        def fenced() -> T:
            try:
                return action()
            except OSError:
                if self.folder.is_dir():
                    raise
                raise ValueError(
                    f"Another run has taken over {self.store}, or it cannot be seen from here. "
                    "Run one job on a store at a time; on a cluster, put it on a file system that "
                    "all workers share."
                ) from None

        return retried(fenced)

    def stage(self, files: Mapping[str, bytes]) -> Parcel:
        """Write files, by their paths within the store, without changing it."""
        folder = self.folder / uuid.uuid4().hex
        self.attempt(lambda: write_files(folder, files))
        return Parcel(folder, tuple(dict.fromkeys(name.split("/")[0] for name in files)))

    def commit(self, parcel: Parcel) -> None:
        """Move staged files into the store. Each appears whole or not at all."""

        def move_what_is_left() -> None:
            for name in sorted(os.listdir(parcel.folder), key=parcel.entries.index):
                _move(parcel.folder / name, self.store / name)

        with _committing:
            self.attempt(move_what_is_left)
        shutil.rmtree(parcel.folder, ignore_errors=True)

    def remove(self, name: str) -> None:
        """Delete a folder of the store."""
        (self.store / name).replace(self.folder / uuid.uuid4().hex)


def _revoke(folder: Path) -> None:
    """Renaming ends a writer's turn at once, even while it is adding files."""
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(folder.replace(folder.with_name(f"writer-{uuid.uuid4().hex}")), True)


def _try_lock(file: IO[bytes]) -> bool | None:
    """Whether the lock was free; None if the file system has no locks."""
    try:
        return filelock.lock_descriptor(file.fileno(), blocking=False)
    except OSError as error:
        return False if error.errno == errno.EACCES else None


def has_locks(folder: Path) -> bool:
    """Whether files in `folder` can be locked."""
    with retried(lambda: tempfile.TemporaryFile(dir=folder)) as file:
        return _try_lock(file) is not None


@contextlib.contextmanager
def exclusive(store: Path) -> Iterator[Writer]:
    """Be the only writer of a resumable store. If another holds the lock, refuse at once."""
    with retried(lambda: (store / WORK / "lock").open("ab")) as file:
        if _try_lock(file) is False:
            raise ValueError(
                f"Another process is writing {store}. Wait for it, stop it, or choose another name."
            )
        writer = Writer(store, store / WORK / f"writer-{uuid.uuid4().hex}")
        retried(lambda: writer.folder.mkdir(exist_ok=True))
        try:
            for other in set((store / WORK).glob("writer-*")) - {writer.folder}:
                retried(functools.partial(_revoke, other))
            yield writer
        finally:
            with contextlib.suppress(OSError):
                _revoke(writer.folder)
