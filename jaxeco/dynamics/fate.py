"""What became of each member in the long run."""

from typing import NamedTuple

import numpy as np

from jaxeco.integrate.status import Flag, Status

__all__ = ["Fate", "Kind"]


class Kind(Flag):
    """The codes of a scan's `kind`."""

    NONE = -1
    EQUILIBRIUM = 0
    CYCLE = 1
    TORUS = 2
    CHAOTIC = 3
    NEUTRAL = 4


class Fate(NamedTuple):
    """Members along the last axis. Where `kind` is NONE, `status` says why."""

    status: np.ndarray
    kind: np.ndarray
    stable: np.ndarray
    period: np.ndarray
    exponent: np.ndarray
    """The largest Lyapunov exponent, counting invasion by absent species."""
    duration: np.ndarray
    """A time in which the orbit covers its attractor; zero at rest."""
    blurred: np.ndarray
    """An equilibrium with a zero eigenvalue, which Newton's method locates only roughly."""
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    survives: np.ndarray
    point: np.ndarray
    """A state on the attractor, with populations as logarithms."""
    met: np.ndarray
    """Which states the member itself had, so that the attractor is known to withstand them."""

    @classmethod
    def blank(cls, n: int, size: int) -> "Fate":
        """Members about which nothing is known."""
        return cls(
            np.full(size, Status.UNDECIDED, np.int8),
            np.full(size, Kind.NONE, np.int8),
            np.zeros(size, bool),
            np.full(size, np.nan),
            np.full(size, np.nan),
            np.zeros(size),
            np.zeros(size, bool),
            np.full((n, size), np.nan),
            np.full((n, size), np.nan),
            np.full((n, size), np.nan),
            np.zeros((n, size), bool),
            np.full((n, size), np.nan),
            np.zeros((n, size), bool),
        )

    @property
    def known(self) -> np.ndarray:
        """Which members have a verdict."""
        return self.kind != Kind.NONE
