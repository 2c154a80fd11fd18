"""Members on the host: trees of NumPy arrays, with members along the last axis of each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco.integrate.state import SolverState, initial_state


class Members(NamedTuple):
    """Members on the host, along the last axis of every array."""

    state: SolverState
    varied: tuple[np.ndarray, ...]
    tier: np.ndarray

    @classmethod
    def starting(cls, t0: float, y0: np.ndarray, varied: tuple[np.ndarray, ...]) -> "Members":
        """Members about to start from `y0 (state, member)`."""
        return cls(initial_state(t0, y0), varied, np.zeros(y0.shape[1], np.int8))

    @property
    def size(self) -> int:
        """How many there are."""
        return len(self.tier)

    def take_logarithms(self, chosen: np.ndarray) -> None:
        """In place, of the `chosen (state, member)`, which are positive plain numbers."""
        state = self.state
        sizes = np.where(chosen, state.u, 1)
        np.copyto(state.u, np.log(sizes), where=chosen)
        state.logged[chosen] = True
        if state.tangent is not None:
            state.tangent[:] /= state.per_tangent(sizes)


def take(tree: Any, index: Any) -> Any:
    """Some members of a tree of NumPy arrays, as a copy."""
    if isinstance(index, slice):
        return jax.tree.map(lambda x: x[..., index].copy(), tree)
    index = np.flatnonzero(index) if index.dtype == bool else index
    return jax.tree.map(lambda x: x.take(index, -1), tree)


def view(tree: Any, some: slice) -> Any:
    """Some members of a tree of NumPy arrays, not copied."""
    return jax.tree.map(lambda x: x[..., some], tree)


def joined(parts: list[Any]) -> Any:
    """Trees of NumPy arrays as one, with all their members."""
    return jax.tree.map(lambda *x: np.concatenate(x, -1), *parts)


def put(tree: Any, index: Any, part: Any) -> None:
    """Write `part` over some members of a tree of NumPy arrays."""
    for whole, new in zip(jax.tree.leaves(tree), jax.tree.leaves(part), strict=True):
        if whole.ndim == 2 and np.ndim(new) == 2 and len(whole) == len(new) <= 4:
            for row, values in zip(whole, new, strict=True):  # several times faster
                row[index] = values
        else:
            whole[..., index] = new
