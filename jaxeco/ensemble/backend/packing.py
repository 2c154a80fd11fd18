"""A tree of arrays as one array of floats, one of integers, and seldom any more.

Each array that enters or leaves a compiled call costs about as much as a thousand steps of a
member, and a kernel has dozens.
"""

import ctypes
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_ALIGNMENT = 64  # bytes; JAX on a CPU reads such an array where it lies
_OWN_ARRAY = 1024  # entries beyond which a shared array is passed as it is, and not copied


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array."""
    raw = np.empty(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _ALIGNMENT  # `.ctypes` is slow
    return np.ndarray(shape, dtype, raw, start)


def to_host(array: Any) -> np.ndarray:
    """Everything that leaves a device passes through here. On a CPU it is not copied."""
    return np.asarray(array)


@dataclasses.dataclass(frozen=True, eq=False)
class Packing:
    """Each leaf takes some rows. Any axis of members is last, and is not part of `shapes`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: str
    """For each leaf: f, i or b."""
    dtype: np.dtype
    members: bool

    @staticmethod
    def of(tree: Any, leaves: Sequence[Any], dtype: np.dtype, members: bool) -> "Packing":
        """Equal packings are one object."""
        shapes = tuple([x.shape[:-1] if members else x.shape for x in leaves])
        return _packing(tree, shapes, "".join([x.dtype.kind for x in leaves]), dtype, members)

    def __reduce__(self) -> Any:
        return _packing, (self.tree, self.shapes, self.kinds, self.dtype, self.members)

    @functools.cached_property
    def _plan(self) -> tuple[list[tuple[int, slice]], list[tuple[int, np.dtype]]]:
        """Each leaf's array and its rows there; and each array's rows and dtype."""
        places, ends = [], dict[Any, int]()
        for i, (shape, kind) in enumerate(zip(self.shapes, self.kinds, strict=True)):
            # A shared flag stays one, or a GPU would convert it anew in each turn of its loop.
            whole = bool if kind == "b" and not self.members else np.int32
            size, dtype = math.prod(shape), self.dtype if kind == "f" else np.dtype(whole)
            key = (dtype, i if size > _OWN_ARRAY and not self.members else None)
            start = ends.get(key, 0)
            ends[key] = start + size
            places.append((list(ends).index(key), slice(start, start + size)))
        return places, [(max(rows, 1), dtype) for (dtype, _), rows in ends.items()]

    def types(self, *last: int) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shapes and dtypes of the arrays. None is ever empty."""
        return [((rows, *last), dtype) for rows, dtype in self._plan[1]]

    def pack_shared(self, leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
        """On the host."""
        packed = [np.empty(*kind) for kind in self.types()]
        for (which, rows), x in zip(self._plan[0], leaves, strict=True):
            if x.size > _OWN_ARRAY:
                packed[which] = x.astype(packed[which].dtype, copy=False).ravel()
            else:
                packed[which][rows] = x.ravel()
        return packed

    def pack_members(self, leaves: Sequence[np.ndarray], used: int, room: int) -> list[np.ndarray]:
        """On the host, with `room` for that many. The last member is repeated up to `used`."""
        packed, size = [aligned(*kind) for kind in self.types(room)], leaves[0].shape[-1]
        for (which, rows), x in zip(self._plan[0], leaves, strict=True):
            packed[which][rows, :size] = x.reshape(rows.stop - rows.start, size)
        for array in packed if used > size else ():
            array[:, size:used] = array[:, size - 1 : size]
        return packed

    def pack_block(self, leaves: Sequence[Any]) -> list[Any]:
        """In a kernel."""
        types = self.types(lanes := leaves[0].shape[-1])
        parts: list[list[Any]] = [[] for _ in types]
        for (which, _), x in zip(self._plan[0], leaves, strict=True):
            parts[which] += [x.reshape(-1, lanes).astype(types[which][1])] if x.size else []
        return [
            jnp.concatenate(own) if own else jnp.zeros(*kind)
            for own, kind in zip(parts, types, strict=True)
        ]

    def unpack(self, packed: Sequence[Any]) -> Any:
        """The tree again, on the host or in a kernel."""
        leaves = []
        for (which, rows), shape, kind in zip(self._plan[0], self.shapes, self.kinds, strict=True):
            x = packed[which][rows].reshape(shape + packed[which].shape[1:])
            leaves.append(x != 0 if kind == "b" and self.members else x)
        return self.tree.unflatten(leaves)


@functools.cache
def _packing(*fields: Any) -> Packing:
    return Packing(*fields)


class Table(NamedTuple):
    """Members in a kernel's form. Those that a kernel gave stay on its device until fetched."""

    packing: Packing
    arrays: list[Any]
    """Each `(row, capacity)`."""
    size: int

    @classmethod
    def of(cls, members: Any, dtype: np.dtype, lanes: int, capacity: int) -> "Table":
        """From a tree of NumPy arrays with members along the last axis."""
        leaves, tree = jax.tree.flatten(members)
        packing, size = Packing.of(tree, leaves, dtype, members=True), leaves[0].shape[-1]
        return cls(packing, packing.pack_members(leaves, -(-size // lanes) * lanes, capacity), size)

    def fetch(self) -> Any:
        """The tree of all the members. It may be read-only."""
        return self.packing.unpack([to_host(x)[:, : self.size] for x in self.arrays])

    def fetch_some(self, index: np.ndarray, wide: bool) -> Any:
        """The tree of the members at `index`. From an accelerator, little else is moved."""
        room = 4 ** ((max(len(index), 256) - 1).bit_length() + 1 >> 1)  # each size is compiled
        if not wide or room >= self.arrays[0].shape[1]:
            return self.packing.unpack([to_host(x).take(index, 1) for x in self.arrays])
        some = _columns(self.arrays, np.pad(index, (0, room - len(index))).astype(np.int32))
        return self.packing.unpack([to_host(x)[:, : len(index)].copy() for x in some])


@jax.jit
def _columns(arrays: list[Any], index: Any) -> list[Any]:
    return [x[:, index] for x in arrays]
