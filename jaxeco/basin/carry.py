"""Natural continuation of attractors, along a path of parameter values or of conserved totals.

An attractor is carried in steps small enough that it only ever moves a little. If no step is that
small, it has been lost there: it is not the attractor beyond, however alike they look.
"""

from collections.abc import Callable

import numpy as np

from jaxeco.attractors.classify import classify_in_parallel
from jaxeco.attractors.verdict import POOLED, WANDERING, Kind, Verdict
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import Members, put, take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at
from jaxeco.system import scales

_STEPS, _WANDERING_STEPS = 12_000, 60_000  # for a verdict on the way


def distance(a: Verdict, b: Verdict, scale: np.ndarray) -> np.ndarray:
    """`(member,)`: infinite between different communities, and zero between continua."""
    pooled = np.isin(a.kind, POOLED) & (a.kind == b.kind)
    alike = a.known & b.known & (a.survives == b.survives).all(0)
    moved = abs(a.mean - b.mean) / (np.maximum(abs(a.mean), abs(b.mean)) + 0.1 * scale[:, None])
    return np.where(alike, np.where(pooled, 0, np.nan_to_num(moved.max(0), nan=np.inf)), np.inf)


def carry(
    evolution: Evolution,
    verdict: Verdict,
    move: Callable[[np.ndarray, np.ndarray, np.ndarray], Members],
    scale: np.ndarray,
    reach: np.ndarray,
    finest: float,
    max_steps: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Take each attractor of `verdict`, in place, as far as it goes without a step beyond `reach`.

    `move(which, share, point)` starts some members from `point`, that share of the way along.
    Returns the share that each has gone, and the shares `(2, member)` between which it stopped
    attracting, if it did.
    """
    size, signed = len(reach), ~evolution.populations[:, None] * scale[:, None]
    # What only draws in from inside, by extinction on the way, cannot be tested from the spot.
    attracts = verdict.stable & ~np.isnan(verdict.lyapunov)
    at, step, (wary, blind) = np.zeros(size), np.ones(size), np.zeros((2, size), bool)
    ends, going = np.full((2, size), np.nan), np.arange(size)
    while len(going):
        goal, before = np.minimum(at[going] + step[going], 1), take(verdict, going)
        members = move(going, goal, before.point)
        steps = min(
            max_steps, _WANDERING_STEPS if np.isin(before.kind, WANDERING).any() else _STEPS
        )
        new = classify_in_parallel(
            evolution, members, np.maximum(abs(members.state.y), signed), steps
        )[0]
        near = distance(before, new, scale) < reach[going]
        last = (step[going] <= finest) | blind[going]
        # Beside a bifurcation there is no verdict. Longer and longer steps find its far side.
        blind[going] = leaps = last & ~new.known & (goal < 1)
        last &= ~leaps
        weakens = attracts[going] & ~new.stable
        ended = last & (~near | weakens) & np.isnan(ends[0, going])
        ends[:, going[ended]] = at[going[ended]], goal[ended]
        taken = near & (~weakens | last)
        put(verdict, going[taken], take(new, taken))
        at[going[taken]], attracts[going[taken & weakens]] = goal[taken], False
        step[going] *= np.where(leaps, 4, np.where(taken, np.where(wary[going], 1, 2), 0.5))
        step[going[taken & weakens]], wary[going] = 1, ~taken
        going = going[np.where(taken, goal < 1, ~last)]
    return at, ends


def to_totals(
    evolution: Evolution, verdict: Verdict, like: Members, totals: np.ndarray, max_steps: int
) -> Verdict:
    """The same attractors where they have `totals (1, total)`; no verdict for any that is lost.

    Of members whose attractors all but coincide, only one is carried.
    """
    scale = scales.of_states(np.hstack([verdict.low, verdict.high]))
    keys = (
        np.vstack([verdict.low, verdict.high]) / np.tile(scale, 2)[:, None] / CRITERIA.same_family
    )
    _, first, inverse = np.unique(keys.round(), axis=1, return_index=True, return_inverse=True)
    verdict, like = take((verdict, like), first)
    own, verdict.stable[:] = evolution.totals_at(verdict.point, like), False  # invasion is no end

    def move(which: np.ndarray, share: np.ndarray, point: np.ndarray) -> Members:
        goal, some = own[which] + share[:, None] * (totals - own[which]), take(like, which)
        return members_at(evolution.on_level(point, goal, some), some, evolution.populations)

    reach = np.full(like.size, CRITERIA.carried)
    at, _ = carry(evolution.uncounted, verdict, move, scale, reach, 2.0**-12, max_steps)
    verdict.kind[at < 1] = Kind.NONE
    return take(verdict, inverse.ravel())
