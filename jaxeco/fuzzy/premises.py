"""The range of each premise over a box: proved where that is possible, and otherwise sought."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.criteria import CRITERIA
from jaxeco.fuzzy.enclosure import Graph, Peak, highest
from jaxeco.system import Model, system_of
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.wide import UnsupportedOperation

POINTS = 4096
_SLACK = 1e-10  # given bounds this near a proved one, as a share of its size, are moved out to it


class Range(NamedTuple):
    """A premise's bounds, and the extremes that it was seen to reach within them or beyond.

    `method` is `interval`, `search` or `given`; `validity` is `proved`, `unproved` or `too-narrow`.
    """

    bounds: tuple[float, float]
    reached: tuple[float, float]
    method: str
    validity: str
    note: str


@jax.jit
def rates_at(model: Model, points: Array) -> Array:
    """The model's rates `(point, state)`, by the rules that a solver uses."""
    program, params = system_of(model).trace(points.dtype), list(model.params.values())
    start = jnp.zeros((), points.dtype)
    return jax.vmap(lambda y: jnp.hstack(run_guarded(program, start, y, params)))(points)


def spot(model: Model, point: np.ndarray) -> str:
    """A state in words."""
    return ", ".join(f"{k} = {v:.6g}" for k, v in zip(model.state_names, point, strict=True))


def probes(box: np.ndarray) -> np.ndarray:
    """States across a box. The first half are uniform; the rest seek its faces and the origin."""
    random, shape = np.random.default_rng(0), (POINTS, len(box))
    points = random.uniform(box[:, 0], box[:, 1], shape)
    near, role = box[:, 0].clip(0, None).clip(None, box[:, 1]), random.integers(0, 6, shape)
    role[: POINTS // 2] = 0
    role[-POINTS // 8 :] = random.choice([1, 2], (POINTS // 8, len(box)))
    shrink = 10.0 ** -random.choice([1, 2, 3, 5, 8, 12, 20, 100], shape)
    shrink[::2] = shrink[::2, :1]
    close = near + (points - near) * shrink
    points = np.choose(role, [points, box[:, 0], box[:, 1], near, close, close])
    points[-1] = near
    return points


def _best(points: np.ndarray, values: np.ndarray) -> Peak:
    return Peak(float(values.max()), points[values.argmax()], np.inf)


def _values(premise: Model, points: np.ndarray) -> np.ndarray:
    values = np.asarray(rates_at(premise, points))[:, 0]
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(
            f"The premise {premise.name} is {values[bad][0]} at {spot(premise, points[bad][0])}. "
            "Choose premises that are bounded on the box, or a box that leaves such states out."
        )
    return values


def _search(premise: Model, sign: int, box: np.ndarray, seen: Peak) -> Peak:
    """Improve on a point with ever smaller clouds about the best so far."""
    random, shape = np.random.default_rng(0), (POINTS, len(box))
    for size in 0.5 ** np.arange(30):
        steps = random.uniform(-size, size, shape) * (random.random(shape) < 0.7)
        cloud = (seen.point + steps * np.diff(box).T).clip(*box.T)
        seen = max(seen, _best(cloud, sign * _values(premise, cloud)), key=lambda p: p.reached)
    return seen


def premise_range(premise: Model, box: np.ndarray, given: tuple[float, float] | None) -> Range:
    """Find or judge the bounds of a premise, which is the first rate of `premise`."""
    name, points = premise.name, probes(box)
    values = _values(premise, points)
    scale, why = abs(values).max(), "interval arithmetic finds no finite bound"
    try:
        graph = Graph(system_of(premise).trace(float), len(box), list(premise.params.values()))
        bound = functools.partial(highest, graph, box=box, scale=scale)
    except UnsupportedOperation as error:
        bound, why = None, f"interval arithmetic has no rule for {error}"
    peaks = []
    for sign in (-1, 1):
        peak = _best(points, sign * values)
        peak = bound(sign, seen=peak) if bound else peak
        if not np.isfinite(peak.bound):
            peak = _search(premise, sign, box, peak)
            if peak.reached > CRITERIA.runaway_premise * abs(values[: POINTS // 2]).max() > 0:
                raise ValueError(
                    f"The premise {name} seems unbounded: it reaches {sign * peak.reached:.3g} at "
                    f"{spot(premise, peak.point)}. Choose other premises, or a box that stays "
                    "away from there."
                )
        peaks.append(peak)
    # Both ends are maxima here: of minus the premise, and of the premise.
    signs, reached = np.array([-1, 1]), np.array([peak.reached for peak in peaks])
    outer = np.maximum([peak.bound for peak in peaks], reached)

    def answer(ends: np.ndarray, method: str, validity: str, note: str = "") -> Range:
        low, high, least, most = (np.hstack([signs * ends, signs * reached]) + 0.0).tolist()
        return Range((low, high), (least, most), method, validity, note)

    if given is None:
        if np.isfinite(outer).all():
            return answer(outer, "interval", "proved")
        note = f"The bounds of {name} are a search's estimate, since {why}."
        return answer(np.where(np.isfinite(outer), outer, reached), "search", "unproved", note)
    ends, slack = signs * given, _SLACK * abs(reached).max()
    if (outer <= ends + slack).all():
        return answer(np.maximum(ends, outer), "given", "proved")
    if (excess := reached - ends).max() > slack:
        side = excess.argmax()
        note = (
            f"{name} reaches {signs[side] * reached[side] + 0:.6g} at "
            f"{spot(premise, peaks[side].point)}, beyond its bound of {given[side]:.6g}."
        )
        return answer(ends, "given", "too-narrow", note)
    if np.isfinite(outer).all():
        why = f"interval arithmetic only proves {-outer[0] + 0:.10g} to {outer[1]:.10g}"
    return answer(ends, "given", "unproved", f"The given bounds of {name} may hold, but {why}.")
