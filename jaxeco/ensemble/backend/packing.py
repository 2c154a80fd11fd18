"""A tree of arrays as two, one of floats and one of integers.

Each array that enters or leaves a compiled call costs about as much as a thousand steps of a
member, and a kernel has dozens.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

_ALIGNMENT = 64  # bytes; JAX on a CPU reads such an array where it lies


def _room(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.__array_interface__["data"][0] % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


@dataclasses.dataclass(frozen=True)
class Packing:
    """Each leaf takes some rows. Any axis of members is last, and is not part of `shapes`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    kinds: str
    """For each leaf: f, i or b."""
    dtype: np.dtype

    @classmethod
    def of(cls, tree: Any, leaves: Sequence[Any], dtype: Any, members: bool) -> "Packing":
        shapes = tuple(x.shape[: x.ndim - members] for x in leaves)
        return _interned(cls(tree, shapes, "".join(x.dtype.kind for x in leaves), np.dtype(dtype)))

    @functools.cached_property
    def _places(self) -> list[tuple[int, slice]]:
        places, ends = [], [0, 0]
        for shape, kind in zip(self.shapes, self.kinds, strict=True):
            which = int(kind != "f")
            places.append((which, slice(ends[which], ends[which] + math.prod(shape))))
            ends[which] += math.prod(shape)
        return places

    @functools.cached_property
    def _types(self) -> list[tuple[int, np.dtype]]:
        ends = [max([1, *(rows.stop for k, rows in self._places if k == i)]) for i in (0, 1)]
        return list(zip(ends, (self.dtype, np.dtype(np.int32)), strict=True))

    def types(self, *last: int) -> list[tuple[tuple[int, ...], np.dtype]]:
        """The shapes and dtypes of the two arrays. Neither is ever empty."""
        return [((rows, *last), dtype) for rows, dtype in self._types]

    def pack_shared(self, leaves: Sequence[np.ndarray]) -> list[np.ndarray]:
        """On the host."""
        packed = [np.zeros(*kind) for kind in self.types()]
        for (which, rows), x in zip(self._places, leaves, strict=True):
            packed[which][rows] = x.ravel()
        return packed

    def pack_members(self, leaves: Sequence[np.ndarray], used: int, room: int) -> list[np.ndarray]:
        """On the host, with `room` for that many. The last member is repeated up to `used`."""
        packed, size = [_room(*kind) for kind in self.types(room)], leaves[0].shape[-1]
        for (which, rows), x in zip(self._places, leaves, strict=True):
            packed[which][rows, :size] = x.reshape(rows.stop - rows.start, size)
        for array in packed if used > size else ():
            array[:, size:used] = array[:, size - 1 : size]
        return packed

    def pack_block(self, leaves: Sequence[Any]) -> list[Any]:
        """In a kernel."""
        lanes = leaves[0].shape[-1]
        parts: list[list[Any]] = [[], []]
        for (which, _), x in zip(self._places, leaves, strict=True):
            parts[which].append(x.reshape(-1, lanes).astype(self._types[which][1]))
        return [
            jnp.concatenate(own) if own else jnp.zeros(*kind)
            for own, kind in zip(parts, self.types(lanes), strict=True)
        ]

    def unpack(self, packed: Sequence[Any]) -> Any:
        """The tree again, on the host or in a kernel."""
        leaves = []
        for (which, rows), shape, kind in zip(self._places, self.shapes, self.kinds, strict=True):
            x = packed[which][rows].reshape(shape + packed[which].shape[1:])
            leaves.append(x != 0 if kind == "b" else x)
        return self.tree.unflatten(leaves)


@functools.lru_cache(maxsize=1024)
def _interned(packing: Packing) -> Packing:
    """The first of its kind, whose places are worked out already."""
    return packing
