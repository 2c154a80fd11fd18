"""Cycles of a map, or of a stroboscopic map, by multiple shooting from each of their points."""

import dataclasses

import numpy as np

from jaxeco.continuation.arclength import Node, correct, follow
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.families import (
    FIRST_SPLITS,
    Cycles,
    first_doubled,
    mode_along,
    multipliers_at,
    with_invaders,
)
from jaxeco.continuation.diagram import Branch, Diagram
from jaxeco.criteria import CRITERIA
from jaxeco.local.floquet import Cycle, by_modulus, product_eigenvalues
from jaxeco.local.stability import invasion_groups


@dataclasses.dataclass(eq=False)
class PeriodicPoints(Cycles):
    """The unknowns are the coordinates of each point in turn, and then those of the parameters."""

    chart: Chart
    period: int

    def points(self, x: np.ndarray) -> np.ndarray:
        """`(point, present state)`."""
        return x[: -self.chart.free].reshape(self.period, self.chart.size)

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Each point, followed by the parameters."""
        return self.chart.rows_of(self.points(x), x)

    def signature(self, x: np.ndarray) -> np.ndarray:
        return np.append(self.points(x).mean(0), self.points(x).std(0))

    def equivalents(self, node: Node) -> list[Node]:
        """From each of its points. Once round an Arnold tongue, a cycle begins at another."""

        def turned(x: np.ndarray, by: int) -> np.ndarray:
            return np.append(np.roll(self.points(x), by, 0), x[-self.chart.free :])

        return [Node(self, turned(node.x, k), turned(node.tangent, k)) for k in range(self.period)]

    def _images(self, rows: np.ndarray, by_params: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates of each row's image, and their derivatives by those of the row."""
        chart, keep = self.chart, self.chart.present
        (y, derivative, fed), (params, slopes) = (
            chart.iterated(rows, by_params),
            chart.params(rows[:, chart.size :]),
        )
        z = chart.coordinates(y, params)[:, : chart.size]
        units = np.hstack([chart.unit(rows), slopes])
        slope = derivative[:, keep][..., np.append(keep, [True] * chart.free)] * units[:, None]
        slope /= chart.unit(z)[..., None]
        return np.where(fed[:, None], np.nan, z), slope

    def _invasion(self, rows: np.ndarray) -> np.ndarray:
        """`(row, absent, absent)`: what takes traces of the absent species to the next point."""
        chart, absent = self.chart, np.flatnonzero(~self.chart.present)
        if not len(absent):
            return np.zeros((len(rows), 0, 0))
        return chart.map.invasion(chart.derivatives, chart.row(rows))[:, absent[:, None], absent]

    def linearise(self, x: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (z, slope), k, each = self._images(self.rows(x)), self.chart.size, np.arange(self.period)
        blocks = np.zeros((self.period, k, self.period, k))
        blocks[each, :, each] = slope[..., :k]
        blocks[each, :, np.roll(each, -1)] -= np.eye(k)
        by_params = slope[..., k:].reshape(z.size, self.chart.free)
        matrix = np.hstack([blocks.reshape(z.size, z.size), by_params])
        return (z - np.roll(self.points(x), -1, 0)).ravel(), matrix

    def _splits(self, x: np.ndarray) -> dict[int, float]:
        z, shorter = self.points(x), (d for d in range(1, self.period) if not self.period % d)
        return {d: float(abs(z - np.roll(z, d, 0)).max(initial=0)) for d in shorter}

    def split(self, x: np.ndarray) -> float:
        """From any shorter cycle, and not only that of half the period."""
        return min(self._splits(x).values(), default=np.inf)

    def merger(self, x: np.ndarray) -> str:
        halved = not self.period % 2 and self._splits(x)[self.period // 2] <= self.split(x)
        return "period-doubling" if halved else "resonance"

    def longest_step(self, path: list[Node]) -> float:
        far = 1 if abs(path[-1].tangent[-self.chart.free :]).max() > 1e-4 else 4
        return min(
            0.04 * far * self.chart.stride**1.5 * self.period**0.5, self.step_by_split(path[-1])
        )

    def ending(self, path: list[Node]) -> str | None:
        node = path[-1]
        if self.has_merged(path):
            return self.merger(node.x)
        z, drift = self.points(node.x), self.points(node.tangent)
        for points in (z.argmax(0), z.argmin(0)):  # a step of a map can reach zero
            extreme = points, np.arange(self.chart.size)
            if end := self.runs_off(path, z[extreme], drift[extreme]):
                return end
        deep = (z * self.chart.populations[self.chart.present] < CRITERIA.deepest_trough).any()
        return "below 1e-280" if deep else None

    def multipliers(self, node: Node) -> tuple[np.ndarray, np.ndarray]:
        within, outside = (self.trial_multipliers(node.x[None], x)[0] for x in (False, True))
        return within, outside

    def trial_multipliers(self, xs: np.ndarray, invaders: bool) -> list[np.ndarray]:
        """Of each group of invaders, only the leading one."""
        chart, rows = self.chart, np.vstack([self.rows(x) for x in xs])
        if invaders:
            return [_of_invaders(x) for x in np.split(self._invasion(rows), len(xs))]
        normals, slopes = (
            chart.normals(rows[:1])[0],
            self._images(rows, by_params=False)[1][..., : chart.size],
        )
        free = chart.size - (int(np.linalg.matrix_rank(normals)) if normals.size else 0)
        return [product_eigenvalues(x)[:free] for x in np.split(slopes, len(xs))]

    def cycle(self, node: Node) -> Cycle:
        chart, values = self.chart, by_modulus(np.concatenate(multipliers_at(node)))
        outline = chart.map.outline(chart.derivatives, chart.row(self.rows(node.x)))
        return Cycle._make([*outline, values])

    def doubled(self, node: Node) -> Node:
        x, mode = node.x, mode_along(self._images(self.rows(node.x))[1][..., :-1], -1.0)
        problem, away = PeriodicPoints(self.chart, 2 * self.period), np.append([mode, -mode], 0)
        return first_doubled(problem, np.append([x[:-1]] * 2, x[-1]), away)

    def shortened(self, node: Node) -> Node:
        splits = self._splits(node.x)
        period = min(d for d in splits if splits[d] <= max(FIRST_SPLITS[0], min(splits.values())))
        x = np.append(self.points(node.x)[:period], node.q)
        return correct(PeriodicPoints(self.chart, period), x, np.eye(len(x))[-1])

    def invaded(self, node: Node) -> Node:
        rows = self.rows(node.x)
        wider, z, joined = with_invaders(self.chart, rows, self._invasion(rows))
        problem = PeriodicPoints(wider, self.period)
        return correct(problem, np.append(z, node.q), np.append(joined, 0))

    def branch(self, start: Node, origin: str) -> Branch:
        path, end = follow(start)
        return Branch("cycle", path, (origin, end))

    def is_known(self, node: Node, diagram: Diagram) -> bool:
        others = (x for x in diagram.branches if x.chart.key == self.chart.key)
        alike = (x for x in others if period_of(x.path[0]) == self.period)
        return any(x.holds(self.rows(node.x)).any() for x in alike)


def _of_invaders(factors: np.ndarray) -> np.ndarray:
    groups = invasion_groups(np.fmax.reduce(abs(factors), 0), np.ones(factors.shape[1], bool))
    return np.array([product_eigenvalues(factors[:, x[:, None], x])[0] for x in groups], complex)


def period_of(node: Node) -> int:
    """How many points it has: 1 for a fixed point."""
    return node.problem.period if isinstance(node.problem, PeriodicPoints) else 1


def as_cycle(node: Node) -> Node:
    """A map's fixed point, as a cycle of one point."""
    return dataclasses.replace(node, problem=PeriodicPoints(node.problem.chart, 1))
