"""The state of a block of members in flight, and the settings that they share."""

import enum
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

__all__ = [
    "HANDOVER",
    "Control",
    "Tier",
    "Walker",
    "check_count",
    "check_range",
    "check_times",
    "new_walker",
]

HANDOVER = -1
"""A passing status: the member needs the next tier. Results never hold it."""


class Tier(enum.IntEnum):
    """The ways to step a member, cheapest first."""

    FAST = 0
    """Explicit, on plain numbers."""
    CAREFUL = 1
    """Explicit, with logarithms for very rare populations and an allowance for rounding."""
    STIFF = 2
    """As `CAREFUL`, but implicit."""


class Walker(NamedTuple):
    """Members along the last axis: `(member,)` or `(state, member)`. NumPy or JAX arrays."""

    t: Any
    h: Any
    """The next step size to try; zero before the first."""
    u: Any
    """Each state, or its logarithm where `logged`."""
    logged: Any
    status: Any
    steps: Any
    """Steps tried, not counting those that landed on an output time."""
    extinct_at: Any
    tangent: Any = None
    """A perturbation of `u`, carried along under the same error control."""

    @property
    def y(self) -> Any:
        """The states. One that is too small for a float reads as zero."""
        xp = np if isinstance(self.u, np.ndarray) else jnp
        if xp is np and not self.logged.any():
            return self.u
        return xp.where(self.logged, xp.exp(xp.where(self.logged, self.u, 0)), self.u)


def new_walker(t0: Any, y0: Any) -> Walker:
    """Members about to start from `y0 (state, member)`."""
    xp = np if isinstance(y0, np.ndarray) else jnp
    zeros = xp.zeros(y0.shape[1], y0.dtype)
    return Walker(
        t=zeros + t0,
        h=zeros,
        u=y0,
        logged=xp.zeros(y0.shape, bool),
        status=xp.zeros(y0.shape[1], xp.int32),
        steps=xp.zeros(y0.shape[1], xp.int32),
        extinct_at=xp.full(y0.shape, xp.nan, y0.dtype),
    )


class Control(NamedTuple):
    """Error control. All of it is data, so changing it does not recompile."""

    rtol: Any
    atol: Any
    t0: Any
    t_end: Any

    @classmethod
    def checked(cls, rtol: Any, atol: Any, t0: Any, t_end: Any, dtype: Any) -> "Control":
        """Settings from a user's tolerances, where None is the default for `dtype`."""
        single = np.dtype(dtype) == np.float32
        rtol = (1e-5 if single else 1e-8) if rtol is None else rtol
        atol = (1e-7 if single else 1e-10) if atol is None else atol
        least = 4 * float(np.finfo(dtype).eps)
        for name, value, low in (("rtol", rtol, least), ("atol", atol, 0.0)):
            if not isinstance(value, int | float | np.number | np.ndarray | jnp.ndarray):
                raise TypeError(f"{name} must be a number such as 1e-8, not {value!r}.")
            high = 1 if name == "rtol" else math.inf
            if isinstance(value, int | float | np.number) and not low <= value < high:
                raise ValueError(
                    f"{name} must be at least {low:.1g} and below {high} in {np.dtype(dtype)}, "
                    f"not {value:g}. Leave it out for the default."
                )
        return cls(rtol, atol, t0, t_end)


def fits(values: Any, dtype: Any) -> Any:
    """Which values `dtype` holds without flushing them to zero or infinity."""
    size, limits = abs(np.asarray(values)), np.finfo(dtype)
    return (size == 0) | ((size >= float(limits.tiny)) & (size <= float(limits.max)))


def check_range(named: Mapping[str, Any], dtype: Any) -> None:
    """Refuse values that single precision would silently turn into zero or infinity."""
    for name, values in named.items() if dtype == np.float32 else ():
        if isinstance(values, np.ndarray | np.floating) and not fits(values, dtype).all():
            raise ValueError(
                f"{name} has a value outside the range of float32 (1e-38 to 3e38). "
                "Rescale it, or use float64."
            )


def check_count(name: str, value: Any) -> int:
    """`value` as a positive whole number that the kernels' counters can hold."""
    numeric = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not numeric or not 1 <= value <= 2e9 or value != int(value):
        raise ValueError(f"{name} must be a whole number from 1 to 2e9, not {value!r}.")
    return int(value)


def check_times(ts: Any, dtype: Any = np.float64) -> np.ndarray:
    """`ts` as finite, sorted times that `dtype` can tell apart."""
    advice = "Pass the output times, the first being the start, such as np.linspace(0, 100, 201)."
    times = np.asarray(ts)
    if times.dtype.kind not in "iuf":
        raise TypeError(f"Times must be real numbers. {advice}")
    if times.ndim != 1 or not times.size:
        raise ValueError(f"Times must be a non-empty list, not of shape {times.shape}. {advice}")
    times = times.astype(np.float64)
    if not np.isfinite(times).all():
        raise ValueError(f"The times hold a NaN or an infinity. {advice}")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise ValueError(
            f"Times must be increasing, but {times[back[0] + 1]:g} follows {times[back[0]]:g}. "
            "Sort them."
        )
    with np.errstate(over="ignore"):
        rounding = abs(times.astype(dtype) - times).max()
    if rounding > 1e-5 * (times[-1] - times[0]) > 0:
        raise ValueError(
            f"float32 cannot resolve times from {times[0]:.10g} to {times[-1]:.10g}. "
            "Count them from the start, or use float64."
        )
    return times
