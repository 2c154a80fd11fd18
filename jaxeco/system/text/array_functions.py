"""What equation text can do with arrays. Names and meanings are NumPy's, but for `shift`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

Index = tuple[int | tuple[int | None, int | None], ...]
"""For each of the first axes, a position or the ends of a range."""


def _whole(what: str, value: Any) -> int:
    if not (isinstance(value, float) and value.is_integer()):
        raise ValueError(f"{what} must be written as a whole number.")
    return int(value)


def _reduction(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, axis=None: function(x, None if axis is None else _whole("An axis", axis))


def _roll(x: Any, places: Any, axis: Any = 0.0) -> Any:
    return jnp.roll(x, _whole("A shift", places), _whole("An axis", axis))


def _shift(x: Any, places: Any, axis: Any = 0.0) -> Any:
    """As `roll`, but what leaves is lost, and zeros enter."""
    places, axis = _whole("A shift", places), _whole("An axis", axis)
    cut = x.shape[axis] * (places > 0) - places
    first, last = jnp.split(x, [int(np.clip(cut, 0, x.shape[axis]))], axis)
    parts = [jnp.zeros_like(last), first] if places > 0 else [last, jnp.zeros_like(first)]
    return jnp.concatenate(parts, axis)


def product(a: Any, b: Any) -> Any:
    """`a @ b`."""
    left, right = np.shape(a), np.shape(b)
    if not (left and right) or left[-1] != right[-min(2, len(right))]:
        raise ValueError(
            f"Shapes {left} and {right} have no matrix product. `@` needs as many columns on its "
            "left as rows on its right; to multiply entry by entry, use `*`."
        )
    return jnp.matmul(a, b)


def indexed(name: str, x: Any, index: Index) -> Any:
    """Part of an array. JAX itself would take a position beyond the end for the last."""
    shape = np.shape(x)
    ends = [(i, n) for i, n in zip(index, shape, strict=False) if isinstance(i, int)]
    if len(index) > len(shape) or not all(-n <= i < n for i, n in ends):
        size = f"has shape {shape}, and positions count from 0" if shape else "is one number"
        raise ValueError(f"An index of {name} is out of range: it {size}.")
    return x[tuple(i if isinstance(i, int) else slice(*i) for i in index)]


FUNCTIONS: dict[str, tuple[Callable[..., Any], int | tuple[int, int] | None]] = {
    **{k: (_reduction(getattr(jnp, k)), (1, 2)) for k in ("sum", "mean", "prod", "amin", "amax")},
    "transpose": (jnp.transpose, 1),
    "outer": (jnp.outer, 2),
    "diag": (jnp.diag, 1),
    "hstack": (lambda *x: jnp.hstack(x), None),
    "roll": (_roll, (2, 3)),
    "shift": (_shift, (2, 3)),
}
