"""`impulsive_certificate`: when regular pulses provably drive a model to the origin.

Inside the box V = |y|^2 grows no faster than exp(lambda t), where lambda is the largest eigenvalue
of D + D^T over the rules, and a pulse y -> (I + K) y multiplies V by at most beta. So V falls by
a factor of epsilon or more in every interval delta if ln(epsilon beta) + lambda delta < 0.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._docstrings import documented
from jaxeco._messages import listed, unknown
from jaxeco.ensemble.results import make_result
from jaxeco.fuzzy.takagi_sugeno import TakagiSugeno
from jaxeco.fuzzy.trials import Outcome, trials
from jaxeco.integrate.status import Flag
from jaxeco.system import Model, check_count, check_values, system_of

_NORMS = ("squared", "paper")
_ROUNDING = 4 * float(np.finfo(float).eps)


class Reason(Flag):
    """Why a pulse is not certified: the first of these that applies."""

    CERTIFIED = 0
    BOUNDS_TOO_NARROW = 1
    BOUNDS_UNPROVED = 2
    NO_STARTS = 3
    NEGATIVE_POPULATION = 4
    CRITERION_FAILS = 5


def _gain(model: Model, gain: Any) -> np.ndarray:
    """K as a matrix."""
    names = model.state_names
    if isinstance(gain, Mapping):
        for name in gain.keys() - set(names):
            raise ValueError("In `gain`: " + unknown("state", name, names))
        gain = [gain.get(name, 0.0) for name in names]
    gain, n = check_values("gain", gain, False), len(names)
    if np.shape(gain) not in ((), (n,), (n, n)):
        raise ValueError(
            f"`gain` must be a number, one for each state ({listed(names)}), or a {n} by {n} "
            f"matrix, not shape {np.shape(gain)}. To try many sizes, pass them as `strength`."
        )
    return gain if np.ndim(gain) == 2 else gain * np.eye(n) + 0.0


def _axis(name: str, values: Any) -> xr.DataArray:
    values = check_values(name, values, False)
    if np.ndim(values) > 1 or not np.size(values):
        raise ValueError(f"`{name}` takes a number or a list, not shape {np.shape(values)}.")
    return xr.DataArray(values, {name: values}, [name] * np.ndim(values))


def _norm(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, 2, axis=(-2, -1))


def _edge(holds: Callable[[np.ndarray], Any], outside: Any, inside: Any) -> np.ndarray:
    """By bisection, the point nearest to `outside` at which `holds` is still true."""
    for _ in range(60):
        middle = (outside + inside) / 2
        good = holds(middle)
        outside, inside = np.where(good, outside, middle), np.where(good, middle, inside)
    return inside


def _most_strength(direction: np.ndarray, populations: np.ndarray) -> float:
    """The strongest pulse that takes no population below zero from any state."""
    across = (direction - np.diag(np.diag(direction)))[populations]
    if (across[:, populations] < 0).any() or across[:, ~populations].any():
        return 0.0
    fastest = -np.diag(direction)[populations].min(initial=0)
    return (1 + _ROUNDING) / fastest if fastest else np.inf


def _weakest(direction: np.ndarray, most: float, allowed: np.ndarray) -> np.ndarray:
    """The least strength up to `most` with |I + K| below `allowed`; NaN if there is none."""

    def size(strength: Any) -> np.ndarray:
        return _norm(np.eye(len(direction)) + np.multiply.outer(strength, direction))

    # The norm is convex in the strength, and is back to 1 or more by a strength of 2.
    low, high = 0.0, min(most, 2.0)
    for _ in range(100):
        a, b = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = (low, b) if size(a) <= size(b) else (a, high)
    best = min(high, min(most, 1.0), key=lambda strength: float(size(strength)))
    found = _edge(lambda s: size(s) <= allowed, 0 * allowed, best + 0 * allowed)
    return np.where(allowed > 1, 0.0, np.where(size(best) <= allowed, found, np.nan))


def _room(box: np.ndarray, populations: np.ndarray) -> float:
    """The radius of the largest ball of possible states about the origin that the box holds."""
    below = np.where(populations & (box[:, 0] == 0), np.inf, -box[:, 0])
    return max(0.0, float(np.minimum(below, box[:, 1]).min()))


def _doubt(fuzzy: TakagiSugeno, room: float, trust_bounds: bool) -> tuple[Reason, str]:
    """What voids the guarantee for every pulse, if anything does."""
    if "too-narrow" in fuzzy.validity.values():
        return Reason.BOUNDS_TOO_NARROW, fuzzy.advice
    if "unproved" in fuzzy.validity.values() and not trust_bounds:
        remedy = "If you know that they hold, pass trust_bounds=True (--trust-bounds)."
        return Reason.BOUNDS_UNPROVED, f"{fuzzy.advice} So nothing is certified. {remedy}"
    if not room:
        return Reason.NO_STARTS, (
            "No orbit can be shown to stay in this box, so nothing is certified. Start each "
            "population's range at 0, and put 0 strictly inside each signed state's."
        )
    return Reason.CERTIFIED, ""


def _rule_variables(fuzzy: TakagiSugeno, growth: np.ndarray) -> dict[str, Any]:
    return {
        "box": (("state", "side"), fuzzy._form.box.copy()),
        "bounds": (("premise", "side"), np.reshape(list(fuzzy.bounds.values()), (-1, 2))),
        "reached": (("premise", "side"), np.reshape(list(fuzzy.reached.values()), (-1, 2))),
        "bounds_method": ("premise", np.array(list(fuzzy.method.values()), str)),
        "bounds_validity": ("premise", np.array(list(fuzzy.validity.values()), str)),
        "rule_matrix": (("rule", "state", "column"), fuzzy.rules.copy()),
        "rule_growth_rate": ("rule", growth),
    }


def _scan_notes(certified: xr.DataArray, outcome: xr.DataArray) -> Iterator[str]:
    if wrong := int((certified & (outcome == Outcome.PERSISTS)).sum()):
        yield (
            f"{wrong:,} certified pulse(s) FAIL in simulation, so do not rely on this certificate. "
            "Check any bounds that were taken on trust, and that the matrix holds in all the box."
        )
    if unsettled := int((outcome == Outcome.UNDECIDED).sum()):
        yield f"The scan left {unsettled:,} of {outcome.size:,} pulses undecided; raise max_steps."


def _pulses(model: Model, gain: Any, interval: Any, strength: Any) -> tuple[np.ndarray, Any, Any]:
    """K over its norm, and the axes of intervals and of strengths."""
    gain = _gain(model, -1.0 if gain is None else gain)
    if not gain.any() and strength is not None:
        raise ValueError(
            "A `gain` of zero cannot be scaled to a `strength`. Leave one of them out."
        )
    direction = gain / _norm(gain) if gain.any() else -np.eye(len(gain))
    delta = _axis("interval", interval)
    size = _axis("strength", _norm(gain) if strength is None else strength)
    if (delta <= 0).any():
        raise ValueError("`interval` must be above zero.")
    if (size < 0).any():
        raise ValueError(
            "`strength` is the size of K, and cannot be negative. `gain` has the sign."
        )
    return direction, delta, size


@documented
def impulsive_certificate(
    fuzzy: TakagiSugeno,
    gain: Any = None,
    interval: Any = None,
    *,
    strength: Any = None,
    epsilon: float = 1.5,
    norm: str = "squared",
    trust_bounds: bool = False,
    scan: bool = False,
    max_steps: int = 16_000,
    progress: bool | None = None,
) -> xr.Dataset:
    """Whether pulses `y -> y + K y`, one every `interval`, provably take every state to zero.

    The condition is sufficient only: "not certified" does not mean that anything survives.

    Args:
        fuzzy: From `takagi_sugeno`.
        gain: K, as a number, a diagonal (a list, or a mapping from states) or a matrix.
        interval: The time between pulses, or a list of them. The first pulse is at that time.
        strength: One or more sizes |K| to which `gain` is scaled. Without `gain`, it is the share
            of every state that a pulse removes.
        epsilon: The factor, above 1, by which |y|^2 must fall in each interval.
        norm: `squared` takes beta as |I + K|^2. `paper` takes |I + K|, as Singh and Kaladhar do,
            unless that is above 1, where it would understate the pulse.
        trust_bounds: Whether to accept bounds that were neither proved nor refuted.
        scan: Whether to find by simulation, too, where every state does go to zero.
        max_steps: The most steps for one trajectory of that scan.

    Returns:
        `certified`, `verdict`, `reason`, `margin` and `radius` for each interval and strength: a
        certificate holds for initial conditions with |y| <= `radius`. Also `growth_rate`,
        `longest_interval`, `weakest_strength`, and the rules and bounds behind them. A scan adds
        `outcome` and `start_outcome`.

    Examples:
        >>> import jaxeco as je
        >>> logistic = je.Model.from_equations({"N": "N*(1 - N/4)"}, states={"N": 1})
        >>> fuzzy = je.takagi_sugeno(logistic, {"z": "N/4"}, [["1 - z"]], {"N": (0, 6)})
        >>> print(je.impulsive_certificate(fuzzy, gain=-0.9, interval=[1, 3])["certified"].values)
        [ True False]

    References:
        Singh and Kaladhar, *Dynamical behavior of predator-prey with Allee effect on both
            populations and disease in predator*.
    """
    if not isinstance(fuzzy, TakagiSugeno):
        raise TypeError(
            f"Expected a Takagi-Sugeno model, not {type(fuzzy).__name__}. "
            "Make one with jaxeco.takagi_sugeno(model, ...)."
        )
    if interval is None or (gain is None and strength is None):
        raise TypeError("Describe the pulses with `interval`, and with `gain` or `strength`.")
    if norm not in _NORMS:
        raise ValueError(unknown("norm", norm, _NORMS))
    if np.ndim(check_values("epsilon", epsilon, False)) or epsilon <= 1:
        raise ValueError("`epsilon` must be one number above 1, or the state need not shrink.")
    max_steps = check_count("max_steps", max_steps)
    model, populations = fuzzy.original, system_of(fuzzy.original).populations
    direction, delta, size = _pulses(model, gain, interval, strength)

    growth = np.linalg.eigvalsh(fuzzy.rules + fuzzy.rules.swapaxes(1, 2))[:, -1]
    rate, room = float(growth.max()), _room(fuzzy._form.box, populations)
    doubt, note = _doubt(fuzzy, room, trust_bounds)
    most = _most_strength(direction, populations)
    pulses = np.eye(len(direction)) + np.multiply.outer(size.values, direction)
    factor = size.copy(data=_norm(pulses))
    with np.errstate(divide="ignore", over="ignore"):
        log_factor: Any = np.log(factor)
        log_beta = 2 * log_factor if norm == "squared" else np.maximum(log_factor, 2 * log_factor)
        drift, kick = rate * delta + np.log(epsilon), log_beta + np.log(epsilon)
        # Until the first pulse an orbit may grow by exp(lambda delta / 2); it never does better.
        reach: Any = room * np.exp(-max(rate, 0) * delta / 2)
        allowed = np.exp(-drift.values / (2 if norm == "squared" else 1)).clip(None, 2)
    margin = drift + log_beta
    reason = xr.where(margin < 0, Reason.CERTIFIED, Reason.CRITERION_FAILS)
    reason = reason.where((reach > 0) | (reason != 0), Reason.NO_STARTS)
    reason = reason.where(size <= most, Reason.NEGATIVE_POPULATION)
    reason = (xr.full_like(reason, doubt) if doubt else reason).astype(np.int8)
    certified = reason == Reason.CERTIFIED
    possible = (size <= most) & ((kick < 0) | (rate < 0)) & (not doubt)
    longest = -kick / rate if rate > 0 else xr.full_like(kick, np.inf)
    shortest = (-kick / rate).clip(0) if rate < 0 else xr.zeros_like(kick)
    weakest = delta.copy(data=_weakest(direction, most, allowed))
    start = float(np.hypot.reduce([0.0, *model.states.values()]))

    variables: dict[str, Any] = {
        "certified": certified,
        "verdict": xr.where(certified, "certified", "not certified"),
        "reason": reason.assign_attrs(Reason.attributes()),
        "margin": margin,
        "margin_squared": drift + 2 * log_factor,
        "margin_paper": drift + log_factor,
        "radius": reach.where(certified),
        "start_covered": certified & (start <= reach),
        "growth_rate": rate,
        "pulse_norm": factor,
        "longest_interval": longest.where(possible),
        "shortest_interval": shortest.where(possible),
        "weakest_strength": weakest.where((reach > 0) & (not doubt)),
        "direction": (("state", "column"), direction),
        **_rule_variables(fuzzy, growth),
    }
    notes = [note]
    if scan:
        found = trials(model, direction, reach + xr.zeros_like(margin), max_steps, progress)
        variables |= found
        notes += _scan_notes(certified, found["outcome"])
    coords = {
        "premise": np.array(fuzzy.premise_names, str),
        "side": ["low", "high"],
        "column": list(model.state_names),
    }
    settings = {
        "epsilon": float(epsilon),
        "norm": norm,
        "trust_bounds": bool(trust_bounds),
        **({"max_steps": max_steps} if scan else {}),
        "premises": {premise.name: str(premise) for premise in fuzzy._form.premises},
        "matrix": fuzzy._form.matrix.text,
    }
    result = make_result("impulsive_certificate", model, settings, variables, coords, notes)
    result.attrs["starts"] = (
        "A certificate holds for starts whose Euclidean norm is at most `radius`, with no "
        "population below zero and the first pulse one interval after the start."
    )
    return result
