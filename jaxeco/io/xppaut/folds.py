"""XPPAUT's states on a circle, `@ fold=`, as angles."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxeco._messages import unknown
from jaxeco.io.xppaut.formulas import key
from jaxeco.io.xppaut.lines import unsupported
from jaxeco.system.text.equations import Equations
from jaxeco.system.text.expression import parse

_ROUNDED = 1e-3  # files write 2 pi as 6.28


def angle_of(
    name: str,
    period: str | None,
    equations: Equations,
    params: Mapping[str, float],
    conditions: Sequence[str],
    jumps: Sequence[Mapping[str, str]],
) -> str:
    """The state that `fold=name` means. An angle is not wrapped as it is stepped, so the rates and
    the events must not be able to tell."""
    states = [state for state, _ in equations.rates]
    if (state := {key(x): x for x in states}.get(key(name))) is None:
        raise ValueError("In fold=: " + unknown("state", name, states))
    try:
        round_once = period is None or math.isclose(float(period), 2 * math.pi, rel_tol=_ROUNDED)
    except ValueError:
        round_once = False
    if not round_once:
        raise unsupported(
            f"States that wrap around at other than 2 pi (tor_per={period:.20})",
            f"Rescale {state}, or remove fold= and use mod({state},{period:.20}) in formulas.",
        )
    texts = [*(text for _, text in equations.rates), *conditions]
    texts += [f"sin({x})" if k == state else x for jump in jumps for k, x in jump.items()]
    random, trees = np.random.default_rng(0), list(map(parse, texts))
    at = {k: random.uniform(0, 2 * math.pi if k == state else 1, 16) for k in ("t", *states)}
    at |= {k: np.full(16, value or 0.5) for k, value in params.items()}  # a zero may be changed
    with np.errstate(all="ignore"):
        here, beyond = (
            equations.values(trees, at | {state: at[state] + turn}) for turn in (0, 2 * math.pi)
        )
    for a, b in zip(here, beyond, strict=True):
        size = np.abs(np.nan_to_num(a)).max()
        if not np.allclose(a, b, rtol=0, atol=_ROUNDED * size, equal_nan=True):
            raise unsupported(
                f"States that wrap around (fold={name}) in formulas that do not repeat after 2 pi",
                f"Write mod({state},2*pi) for {state} there, or in an event's condition a sine.",
            )
    return state
