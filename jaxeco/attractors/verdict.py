"""What became of each member in the long run."""

from typing import NamedTuple

import numpy as np

from jaxeco.integrate.status import Flag, Status


class Kind(Flag):
    """The codes of a scan's `kind`."""

    NONE = -1
    EQUILIBRIUM = 0
    CYCLE = 1
    TORUS = 2
    CHAOTIC = 3
    NEUTRAL = 4
    HETEROCLINIC = 5


WANDERING = (Kind.TORUS, Kind.CHAOTIC)
"""The kinds whose orbits never close."""
POOLED = (Kind.NEUTRAL, Kind.HETEROCLINIC)
"""The kinds that no one orbit stands for. Members with the same survivors share an attractor."""


class Verdict(NamedTuple):
    """Arrays are `(member,)`, and from `mean` on `(state, member)`.

    Where `kind` is NONE, `status` says why.
    """

    status: np.ndarray
    kind: np.ndarray
    stable: np.ndarray
    period: np.ndarray
    lyapunov: np.ndarray
    """The largest Lyapunov exponent, counting invasion by absent species."""
    lyapunov_error: np.ndarray
    """Twice its standard error, for chaos."""
    duration: np.ndarray
    """A time in which the orbit covers its attractor; zero at a root of a flow."""
    non_hyperbolic: np.ndarray
    """An equilibrium with a zero eigenvalue, which Newton's method locates only roughly."""
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    survives: np.ndarray
    point: np.ndarray
    """A state on the attractor, with populations as logarithms."""
    support: np.ndarray
    """Which states the member itself had, so that the attractor is known to withstand them."""

    @classmethod
    def blank(cls, n: int, size: int) -> "Verdict":
        """Members about which nothing is known."""
        row, table = np.full(size, np.nan), np.full((n, size), np.nan)
        return cls(
            status=np.full(size, Status.UNDECIDED, np.int8),
            kind=np.full(size, Kind.NONE, np.int8),
            duration=np.zeros(size),
            **{name: np.zeros(size, bool) for name in ("stable", "non_hyperbolic")},
            **{name: row.copy() for name in ("period", "lyapunov", "lyapunov_error")},
            **{name: table.copy() for name in ("mean", "low", "high", "point")},
            **{name: np.zeros((n, size), bool) for name in ("survives", "support")},
        )

    @property
    def known(self) -> np.ndarray:
        """Which members have a verdict."""
        return self.kind != Kind.NONE
