"""Checks of the numbers that users give."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def check_values(name: str, value: Any, population: bool) -> Any:
    """`value` as floats, refusing what no model can start from. Tracers pass unchecked."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be given real numbers, not {value!r:.60}.")
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has a NaN or infinite value. Give finite numbers.")
    if population and (array < 0).any():
        raise ValueError(
            f"{name} is a population and cannot start at {array.min():g}. Start it at zero or "
            f"above, or list it in the model's `signed` (--signed) if it may be negative."
        )
    array.flags.writeable = False
    return array[()]


def check_length(name: str, value: Any) -> float:
    """`value` as one number above zero."""
    number = check_values(name, value, False)
    if np.ndim(number) or number <= 0:
        raise ValueError(f"{name} must be one number above zero, not {value!r:.60}.")
    return float(number)


def check_interval(what: str, given: Any, population: bool = False) -> tuple[float, float]:
    """`given` as a finite `(low, high)`."""
    pair = check_values(what, given, population)
    if np.shape(pair) != (2,) or pair[0] >= pair[1]:
        raise ValueError(f"{what} must be (low, high), with low below high.")
    return float(pair[0]), float(pair[1])


def _fits(values: Any, dtype: Any) -> Any:
    """Which values `dtype` holds without flushing them to zero or infinity."""
    size, limits = abs(np.asarray(values)), np.finfo(dtype)
    return (size == 0) | ((size >= float(limits.tiny)) & (size <= float(limits.max)))


def check_range(named: Mapping[str, Any], dtype: Any) -> None:
    """Refuse values that single precision would silently turn into zero or infinity."""
    for name, values in named.items() if dtype == np.float32 else ():
        if isinstance(values, np.ndarray | np.floating) and not _fits(values, dtype).all():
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
    if (back := (times[1:] < times[:-1]).nonzero()[0]).size:
        raise ValueError(
            f"Times must be increasing, but {times[back[0] + 1]:g} follows {times[back[0]]:g}. "
            "Sort them."
        )
    if dtype == times.dtype:
        return times
    with np.errstate(over="ignore"):
        rounding = abs(times.astype(dtype) - times).max()
    if rounding > 1e-5 * (times[-1] - times[0]) > 0:
        raise ValueError(
            f"float32 cannot resolve times from {times[0]:.10g} to {times[-1]:.10g}. "
            "Count them from the start, or use float64."
        )
    return times
