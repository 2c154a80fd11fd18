"""Multisection along many paths at once, for the first place where each ends elsewhere."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxeco.basin.probes import UNKNOWN


class Bracket(NamedTuple):
    """For each path: it ends at home from `low`, and at `end` from `high`."""

    low: np.ndarray
    high: np.ndarray
    end: np.ndarray


def narrow(
    ends: Callable[[np.ndarray, np.ndarray], np.ndarray],
    home: np.ndarray,
    bracket: Bracket,
    width: np.ndarray,
    budget: int,
    race: np.ndarray | None = None,
) -> Bracket:
    """Close in on the first place where each path leaves `home`, until it is known to `width`.

    `ends(paths, places)` is called once in each round, for about `budget` places or one on each
    path. A path stops early where members are undecided, or once it cannot come first among
    those with the same number in `race`.
    """
    low, high, end = (x.copy() for x in bracket)
    going = np.flatnonzero(high - low > width)
    while len(going):
        span, rows = (high - low)[going], np.arange(len(going))
        count = int(np.clip(min(budget // len(going), (span / width[going]).max()), 1, 63))
        places = low[going, None] + span[:, None] * np.arange(count + 2) / (count + 1)
        places[:, -1] = high[going]
        seen = ends(np.repeat(going, count), places[:, 1:-1].ravel()).reshape(-1, count)
        away = seen != home[going, None]
        beyond = np.ones((len(going), 1), bool)
        last = np.hstack([away, beyond]).argmax(1)
        first = np.hstack([away & (seen != UNKNOWN), beyond]).argmax(1)
        low[going], high[going] = places[rows, last], places[rows, first + 1]
        end[going] = np.column_stack([seen, end[going]])[rows, first]
        left = (high - low)[going]
        going = going[(left > width[going]) & (left < 0.75 * span)]
        if race is not None:
            best = np.full(race.max() + 1, np.inf)
            np.minimum.at(best, race, high)
            going = going[low[going] < best[race[going]]]
    return Bracket(low, high, end)
