"""A Zarr store that is filled tile by tile, and can be taken up again after any interruption.

The folder `.jaxeco` inside it holds the job's fingerprint, the writer's lock and folder, and,
until the store is complete, one file for each finished tile. Zarr only ever writes to memory here:
files reach the store through a `Writer`.
"""

import contextlib
import dataclasses
import errno
import functools
import io
import json
import math
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxeco._messages import JaxecoWarning
from jaxeco.io.lock import WORK, Parcel, Writer, exclusive, has_locks, retried, write_files
from jaxeco.io.long_names import attributes
from jaxeco.io.names import TRUE_NAME, portable
from jaxeco.io.results import PARTIAL, check_target, replacing

JOB_FORMAT = 1
"""The version of what the folder `.jaxeco` holds."""
_TILES = f"{WORK}/tiles"
_METADATA = "zarr.json"
_EVERY_CHUNK: Any = {"write_empty_chunks": True}  # so that each replaces what an earlier try left
Arrays = Mapping[str, np.ndarray]


class Column(NamedTuple):
    """A variable with a value, or an array of them, for each member of a grid."""

    dtype: Any
    fill: Any
    """What a member that has not been computed reads as."""
    sizes: Mapping[str, int] = {}
    attrs: Mapping[str, Any] = {}

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def member_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)


def _plain(attrs: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in attrs.items()}


class _Draft:
    """A Zarr group in memory."""

    def __init__(self, metadata: Mapping[str, bytes] = {}) -> None:
        import zarr
        from zarr.buffer import cpu

        self._files: Any = {k: cpu.Buffer.from_bytes(v) for k, v in metadata.items()}
        # In format 2, xarray would read a fill value as missing and turn codes into floats.
        self.group = zarr.create_group(zarr.storage.MemoryStore(self._files), zarr_format=3)

    def add(self, dataset: xr.Dataset) -> None:
        for name, variable in dataset.variables.items():
            array = self.group.create_array(
                str(name),
                shape=variable.shape,
                dtype=str if variable.dtype.kind in "UO" else variable.dtype,
                chunks=tuple(max(1, min(size, 2**20)) for size in variable.shape),
                dimension_names=list(map(str, variable.dims)),
                attributes=_plain(variable.attrs),
                overwrite=True,
                config=_EVERY_CHUNK,
            )
            array[...] = variable.values

    def add_columns(
        self, frame: xr.Dataset, sizes: Mapping[str, int], tile: Any, columns: Mapping[str, Column]
    ) -> None:
        """Empty ones, over a grid of `sizes` whose coordinates are those of `frame`."""
        beside = " ".join(str(name) for name in frame.coords if name not in frame.dims)
        for name, column in columns.items():
            self.group.create_array(
                name,
                shape=(*sizes.values(), *column.shape),
                dtype=column.dtype,
                chunks=(*tile, *column.shape),
                fill_value=np.array(column.fill, column.dtype).item(),
                dimension_names=(*sizes, *column.dims),
                attributes=_plain({**attributes(frame.attrs["question"], name), **column.attrs})
                | ({"coordinates": beside} if beside else {}),
            )

    def chunks(self) -> dict[str, bytes]:
        return {k: v.to_bytes() for k, v in self._files.items() if not k.endswith(_METADATA)}

    def files(self, attrs: Mapping[str, Any]) -> dict[str, bytes]:
        """Everything. The group's own metadata, which says if it is complete, comes last."""
        import zarr

        self.group.attrs.put(dict(attrs))
        with warnings.catch_warnings(action="ignore"):  # gathering is not yet part of format 3
            zarr.consolidate_metadata(self.group.store)
        return {k: self._files[k].to_bytes() for k in sorted(self._files, key=_METADATA.__eq__)}


@dataclasses.dataclass(frozen=True)
class Store:
    """The path of a store, which need not exist yet."""

    path: Path

    @classmethod
    def at(cls, path: Any) -> "Store":
        """The store at `path`, if one could be written there."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f'`store` is a path such as "map.zarr", not {type(path).__name__}.')
        return cls(check_target(path, (".zarr",), overwrite=True).resolve())

    def _is_partial(self) -> bool:
        return PARTIAL in json.loads(retried((self.path / _METADATA).read_bytes))["attributes"]

    def _job(self) -> dict[str, Any] | None:
        file = self.path / WORK / "job.json"
        try:
            job = json.loads(retried(file.read_bytes) if file.exists() else "")
        except ValueError:
            return None
        if job["format"] > JOB_FORMAT:
            raise ValueError(f"{self.path} was made by a newer jaxeco. Upgrade to go on with it.")
        return job

    def create(
        self,
        frame: xr.Dataset,
        sizes: Mapping[str, int],
        tile: tuple[int, ...],
        columns: Mapping[str, Column],
        fingerprint: Mapping[str, Any],
    ) -> None:
        """An empty store with the coordinates and attributes of `frame`, over a grid of `sizes`."""
        draft, frame = _Draft(), portable(frame, columns)
        draft.add(frame)
        draft.add_columns(frame, sizes, tile, columns)
        notice = "This store is partial: run the same job again to finish it."
        files = draft.files({**frame.attrs, PARTIAL: notice})
        job = {"format": JOB_FORMAT, "tile": tile, "fingerprint": fingerprint}
        files |= {f"{WORK}/job.json": json.dumps(job).encode(), f"{WORK}/lock": b""}

        def write() -> None:
            with replacing(self.path, overwrite=self.path.exists()) as folder:
                write_files(folder, files)

        retried(write)

    @contextlib.contextmanager
    def claimed(
        self,
        mismatch: Callable[[Any], str | None],
        outdated: Callable[[Any], bool],
        create: Callable[[], None],
        overwrite: bool,
    ) -> Iterator["Claim | None"]:
        """Be the only writer. Yields None if nothing is left to do.

        With `overwrite`, anything but an unfinished run of the same job is replaced. One that is
        `outdated` is always begun again.
        """

        def difference() -> str | None:
            job = self._job()
            return "by something else" if job is None else mismatch(job["fingerprint"])

        def is_unfinished() -> bool:
            if words := difference():
                raise ValueError(
                    f"{self.path} already exists, and was made {words}. Choose another name, "
                    "or replace it with overwrite=True (--overwrite)."
                )
            return self._is_partial()

        anew = not self.path.exists() or (overwrite and (difference() or not self._is_partial()))
        if not anew and not is_unfinished():
            yield None
            return
        anew = anew or outdated((self._job() or {})["fingerprint"])
        with _naming_a_full_disk(self.path):
            if not has_locks(self.path.parent):
                warnings.warn(
                    f"The file system of {self.path} has no locks, so a second run on this store "
                    "cannot be turned away: it will take over, and stop this one. The data stay "
                    "sound.",
                    JaxecoWarning,
                    stacklevel=6,
                )
            if anew:
                create()
            with exclusive(self.path) as writer:  # another run may have come in between
                yield Claim(writer, tuple((self._job() or {})["tile"])) if is_unfinished() else None


@contextlib.contextmanager
def _naming_a_full_disk(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"The disk of {path} is full. What is finished is kept: make room, and run the same "
            "job again.",
        ) from error


@dataclasses.dataclass(frozen=True)
class Claim:
    """An unfinished store, in the hands of one run. Any process can stage tiles with it."""

    writer: Writer
    tile_shape: tuple[int, ...]

    def _chunks(self, tile: tuple[slice, ...], values: Arrays) -> dict[str, bytes]:
        """A tile's values as chunk files. Its statuses go last: until then they read `pending`."""
        import zarr

        draft = _Draft()
        for name in sorted(values, key="status".__eq__):
            folder = str(self.writer.store / name)
            like: Any = self.writer.attempt(functools.partial(zarr.open_array, folder, mode="r"))
            same = ("shape", "dtype", "chunks", "fill_value", "serializer", "compressors")
            options = {option: getattr(like, option) for option in same}
            draft.group.create_array(name, **options, config=_EVERY_CHUNK)[tile] = values[name]
        return draft.chunks()

    def extend(
        self, frame: xr.Dataset, sizes: Mapping[str, int], columns: Mapping[str, Column]
    ) -> None:
        """Add those `columns` that the release which began the store did not have."""
        if new := {k: v for k, v in columns.items() if not (self.writer.store / k).is_dir()}:
            (draft := _Draft()).add_columns(frame, sizes, self.tile_shape, new)
            files = {k: v for k, v in draft.files({}).items() if k != _METADATA}
            self.writer.commit(self.writer.stage(files))

    def stage_values(self, tile: tuple[slice, ...], values: Arrays) -> Parcel:
        """Stage a tile's final values."""
        return self.writer.stage(self._chunks(tile, values))

    def stage_tile(
        self, number: int, tile: tuple[slice, ...], values: Arrays, record: Arrays, held: Arrays
    ) -> Parcel:
        """Stage a tile's final `values`, and the file that marks it as done. That holds its
        `record`, and the values that are `held` back until all tiles are known."""
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for kind, arrays in (("record", record), ("values", held)):
                for name, array in arrays.items():
                    with archive.open(f"{kind}.{name}.npy", "w", force_zip64=True) as entry:
                        np.save(entry, array, allow_pickle=False)
        marker = {f"{_TILES}/{number}.npz": file.getvalue()}
        return self.writer.stage(self._chunks(tile, values) | marker)

    def done(self) -> set[int]:
        """The numbers of the finished tiles."""
        files = (self.writer.store / _TILES).glob("*.npz")
        return {int(file.stem) for file in files if zipfile.is_zipfile(file)}

    def _read(self, kind: str, number: int) -> dict[str, np.ndarray]:
        def read() -> dict[str, np.ndarray]:
            with np.load(self.writer.store / _TILES / f"{number}.npz") as kept:
                return {k.removeprefix(kind): kept[k] for k in kept if k.startswith(kind)}

        return self.writer.attempt(read)

    def record(self, number: int) -> dict[str, np.ndarray]:
        """A finished tile's record."""
        return self._read("record.", number)

    def held(self, number: int) -> dict[str, np.ndarray]:
        """The values that a finished tile has held back."""
        return self._read("values.", number)

    def finish(self, rest: xr.Dataset, attrs: Mapping[str, Mapping[str, Any]]) -> None:
        """Add the `rest` of the result and the columns' last `attrs`, and declare it complete."""
        writer, files = self.writer, list(self.writer.store.glob(f"*/{_METADATA}"))
        metadata = {f"{x.parent.name}/{_METADATA}": writer.attempt(x.read_bytes) for x in files}
        draft, taken = _Draft(metadata), []
        for name, array in draft.group.arrays():
            own = array.attrs.get(TRUE_NAME, name)
            taken += [name] * (own not in rest.variables)  # the others are from an earlier try
            cf = attributes(rest.attrs["question"], own)
            array.attrs.put(_plain({**cf, **array.attrs, **attrs.get(name, {})}))
        draft.add(portable(rest, taken))
        writer.commit(writer.stage(draft.files(rest.attrs)))
        with contextlib.suppress(OSError):
            writer.remove(_TILES)
