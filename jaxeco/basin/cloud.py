"""Points along an attractor that moves, for measuring distances to it."""

import numpy as np

from jaxeco.attractors.verdict import WANDERING, Verdict
from jaxeco.ensemble.members import Members
from jaxeco.ensemble.outputs import run_through
from jaxeco.evolution.base import Evolution
from jaxeco.evolution.coordinates import members_at

FOREVER = 2**30  # steps


class Cloud:
    """Distance is taken in the states and in their logarithms together, each in units of its range,
    so that neither the peaks nor the troughs of a deep cycle are lost."""

    def __init__(
        self, evolution: Evolution, verdict: Verdict, like: Members, scale: np.ndarray
    ) -> None:
        """`verdict`, `like` and `scale (state, 1)` are those of one member."""
        from scipy.spatial import KDTree  # slow to import, and not needed for equilibria

        self.populations, self.alive = evolution.populations, np.isfinite(verdict.point[:, 0])
        self.logs, periodic = self.alive & self.populations, verdict.kind[0] not in WANDERING
        self.system = evolution.engine.system
        self.times = evolution.sample_times(like, verdict.duration[0], periodic)
        self.loop = periodic and evolution.continuous
        """Whether the points lie closely, and in order, along a closed curve."""
        y = np.full((1, len(self.times), len(scale)), np.nan)
        engine = evolution.tightened(1e-9).with_engine(dtype=np.dtype(float)).engine
        run_through(
            engine, members_at(verdict.point, like, self.populations), self.times, FOREVER, y
        )
        self.y = self.system.wrapped(y[0][np.isfinite(y[0]).all(1)].T)
        # A state that hardly moves needs a unit too, and a few points need have no range at all.
        share, sized = (1e-3, self.alive) if evolution.continuous else (0.5, self.logs)
        least = np.where(sized, share * abs(self.y).max(1), scale[:, 0])
        least, raw = (
            np.append(
                np.where(self.system.is_angle, share, least),
                np.full(self.logs.sum() + len(self.system.angles), share),
            ),
            self._raw(self.y),
        )
        self.unit = np.maximum(np.ptp(raw, axis=0), least + 1e-300)
        self.features = raw / self.unit
        self.tree = KDTree(self.features)
        if self.loop:
            gaps = np.linalg.norm(np.diff(self.features, axis=0), axis=1)
        elif periodic:  # every point is there, to the error of integration
            gaps = np.array([2e-5])
        else:  # how far one half of the orbit is from the other
            first, second = np.array_split(self.features, 2)
            gaps = np.quantile(KDTree(first).query(second[::8])[0], [0.8])
        self.grain, self.widest = float(np.median(gaps)), float(gaps.max())

    def _raw(self, y: np.ndarray) -> np.ndarray:
        """An angle counts by its sine and its cosine."""
        angle, logs = self.system.is_angle, np.log(np.maximum(y[self.logs], 1e-300))
        plain = np.where(angle[:, None], np.sin(y), y) if self.system.angles else y
        return np.vstack([plain, logs, np.cos(y[angle])]).T

    def distance(self, y: np.ndarray, limit: float = np.inf) -> np.ndarray:
        """From each of `y (state, member)` to the nearest point; infinite beyond `limit`."""
        features = np.nan_to_num(self._raw(y) / self.unit, nan=1e6)
        return self.tree.query(features, eps=0.1, distance_upper_bound=limit)[0]

    def outline(self, count: int) -> np.ndarray:
        """`(count, state)` to draw: a loop evenly along its length, or else the first points."""
        if not self.loop:
            return self.y[:, np.minimum(np.arange(count), self.y.shape[1] - 1)].T
        chords = np.diff(self.features, axis=0, prepend=self.features[:1])
        length = np.linalg.norm(chords, axis=1).cumsum()
        return self.y[:, np.searchsorted(length, np.linspace(0, length[-1], count))].T
