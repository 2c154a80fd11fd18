"""Orbits that grow without bound, too slowly or with too many turns ever to overflow."""

import numpy as np

from jaxeco.attractors.window import Window
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at
from jaxeco.integrate.status import Status
from jaxeco.system import scales

_STEPS = 1000


def escaping(evolution: Evolution, window: Window) -> np.ndarray:
    """`(member,)`: who has kept growing, and still does when carried far along that course."""
    streak, leaps = window.now.rising.max(0), np.array(CRITERIA.escape_leaps)
    gone = window.orbit.intact & (streak > 0) & (streak % CRITERIA.escape_windows == 0)
    if not gone.any():
        return gone
    window = take(window, np.flatnonzero(gone).repeat(len(leaps)))
    populations, lanes = evolution.populations, np.arange(len(window.size))
    growth = np.log(window.now.scale / window.before.scale) * (window.now.rising > 1)
    lead, factor = (
        growth.argmax(0),
        np.resize(leaps, len(lanes)) ** (growth / scales.or_one(growth.max(0))),
    )
    point = np.where(
        populations[:, None], window.orbit.point + np.log(factor), window.orbit.point * factor
    )
    orbits, sizes = members_at(point, window.members, populations), []
    for _ in range(2):
        found = evolution.observe(
            orbits, *evolution.window(np.nan * lanes, _STEPS, window.max_steps)
        ).statistics
        sizes.append(
            np.where(populations[:, None], found.high, np.maximum(found.high, -found.low))[
                lead, lanes
            ]
        )
    status = orbits.state.status
    grows = (status == Status.UNBOUNDED) | ((status == Status.OK) & (sizes[1] >= sizes[0]))
    gone[gone] = grows.reshape(-1, len(leaps)).all(1)
    return gone
