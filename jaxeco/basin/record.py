"""The record of a tile of a basin map. A partial store holds it, so its names are a file format."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxeco.attractors.verdict import Verdict

# Each stored name, and the field of `Verdict` that it holds.
_SCHEMA = {
    **{name: name for name in ("status", "kind", "stable", "period", "duration")},
    **{name: name for name in ("mean", "low", "high", "survives", "point")},
    **{"exponent": "lyapunov", "blurred": "non_hyperbolic", "met": "support"},
}
# Those names hold the pooled values. Where the first member's own are missing, they are the same.
_FIRST = ("mean", "low", "high", "period")


class Record(NamedTuple):
    """The attractors that some starts reach, along the last axis."""

    verdict: Verdict
    pooled: Verdict
    cell: np.ndarray
    scale: np.ndarray
    """`(state, attractor)`."""
    tier: np.ndarray
    counts: np.ndarray
    """`(replicate, attractor)`: the starts that reach it."""

    @classmethod
    def empty(cls, states: int, replicates: int) -> "Record":
        none, counts = np.zeros(0, int), np.zeros((replicates, 0), int)
        return cls(
            Verdict.blank(states, 0),
            Verdict.blank(states, 0),
            none,
            np.zeros((states, 0)),
            none.astype(np.int8),
            counts,
        )

    def stored(self) -> dict[str, np.ndarray]:
        own = {"cell": self.cell, "scale": self.scale, "tier": self.tier, "counts": self.counts}
        own |= {f"first_{field}": getattr(self.verdict, field) for field in _FIRST}
        own["exponent_error"] = self.verdict.lyapunov_error
        return own | {name: getattr(self.pooled, field) for name, field in _SCHEMA.items()}

    @classmethod
    def read(cls, stored: Mapping[str, np.ndarray]) -> "Record":
        error = stored.get("exponent_error", np.nan * stored["exponent"])
        pooled = Verdict(
            **{field: stored[name] for name, field in _SCHEMA.items()}, lyapunov_error=error
        )
        first = pooled._replace(
            **{field: stored.get(f"first_{field}", stored[field]) for field in _FIRST}
        )
        return cls(first, pooled, stored["cell"], stored["scale"], stored["tier"], stored["counts"])
