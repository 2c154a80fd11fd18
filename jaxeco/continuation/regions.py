"""The regions into which curves divide the plane of two parameters, and what is stable in each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxeco.continuation.chart import parameters_at
from jaxeco.continuation.diagram import Branch
from jaxeco.continuation.stable_sets import Label
from jaxeco.criteria import CRITERIA

_CELLS = 256  # along each range
_MOST_PARTS = 48
_POINTS = (3, 24)  # in each part, at least; and over the whole plane, besides
_BESIDE = (2, 3)  # further points of each part, and how many cells they lie from a curve


class Regions(NamedTuple):
    """Each holds all the parts of the plane that have one label."""

    labels: list[Label]
    cells: np.ndarray
    """`(first parameter, second)`: the region's number, or -1 on a curve or in a sliver."""
    inside: np.ndarray
    """`(region, parameter)`: the coordinates of a point that is far from any curve."""

    def variables(self, ranges: np.ndarray) -> dict[str, Any]:
        """As a result holds them."""
        counts = np.bincount(self.cells[self.cells >= 0], minlength=len(self.labels))
        edges = parameters_at(ranges, np.linspace(0, 1, _CELLS + 1)[:, None])[0]
        return {
            "region_label": ("region", np.array([x.text for x in self.labels], str)),
            "region_status": ("region", np.array([x.status for x in self.labels], str)),
            "region_share": ("region", counts / max(counts.sum(), 1)),
            "region_params": (("region", "param"), parameters_at(ranges, self.inside)[0]),
            "region_map": (("first_cell", "second_cell"), self.cells.astype(np.int16)),
            "region_edges": (("cell_edge", "param"), edges),
        }


def _dense(line: np.ndarray) -> np.ndarray:
    """Points along a polyline, several to a cell."""
    along = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    even = np.linspace(0, along[-1], int(4 * _CELLS * along[-1]) + 2)
    return np.column_stack([np.interp(even, along, x) for x in line.T])


def _walls(curves: list[Branch]) -> np.ndarray:
    """The cells that the curves pass through. One that ends on another stops a little short."""
    lines = [_dense(np.array([node.q for node in curve.nodes])) for curve in curves]
    points = [np.zeros((0, 2)), *lines]
    for i, line in enumerate(lines):
        for end in (line[0], line[-1]):
            edges = np.array([[0, end[1]], [1, end[1]], [end[0], 0], [end[0], 1]])
            for other in (edges, *lines[:i], *lines[i + 1 :]):
                gaps = np.linalg.norm(other - end, axis=1)
                if gaps.min() < CRITERIA.meeting_curves:
                    points.append(_dense(np.array([end, other[gaps.argmin()]])))
                    if other is edges and not gaps.min():
                        break
    walls = np.zeros((_CELLS, _CELLS), bool)
    walls[*(np.vstack(points) * _CELLS).astype(int).clip(0, _CELLS - 1).T] = True
    return walls


def _far_apart(cells: np.ndarray, first: Any, count: int, weight: Any = 1) -> np.ndarray:
    """So many `cells`. Each after the `first` is the furthest, by its `weight`, from the others."""
    chosen, gaps = [first], np.full(len(cells), np.inf)
    for _ in range(count - 1):
        gaps = np.minimum(gaps, np.linalg.norm(cells - cells[chosen[-1]], axis=1))
        chosen.append((gaps * weight).argmax())
    return cells[chosen[:count]]


def _spread(part: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """`(point, 2)`: the deepest cell of a part, and others that are far from it and each other."""
    cells, own = np.argwhere(part), depth[part]
    # Beside a curve, orbits settle too slowly.
    weight = np.minimum(own / min(own.max(), 0.03 * _CELLS), 1) ** 2
    count = min(_POINTS[0] + round(_POINTS[1] * part.mean()), len(cells) // 20 + 1)
    return _far_apart(cells, own.argmax(), count, weight)


def _along_curves(part: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """`(point, 2)`: cells of a part at a small `depth` from its curves, and far from each other.
    What is born at a curve may soon give way to something else, as in a cascade."""
    cells = np.argwhere(part & (abs(depth - _BESIDE[1]) < 0.5))
    return _far_apart(cells, len(cells) // 2, min(_BESIDE[0], len(cells) // 20))


def find_regions(
    curves: list[Branch], label: Callable[[np.ndarray, np.ndarray], list[Label]]
) -> Regions:
    """`label(q, part)` names each part, from the coordinates `q` of some points in it."""
    from scipy import ndimage

    free = ~_walls(curves)
    parts, depth = (
        ndimage.label(free)[0],
        ndimage.distance_transform_edt(np.pad(free, 1))[1:-1, 1:-1],
    )
    sizes = np.bincount(parts[free])
    largest = [i for i in np.argsort(-sizes, kind="stable")[:_MOST_PARTS] if sizes[i] > 3]
    to_curve = ndimage.distance_transform_edt(free) if not free.all() else 0 * depth
    cells = ((_spread(parts == i, depth), _along_curves(parts == i, to_curve)) for i in largest)
    points = [(np.vstack(both) + 0.5) / _CELLS for both in cells]
    found = label(np.vstack(points), np.repeat(np.arange(len(points)), [*map(len, points)]))
    labels, numbers = list(dict.fromkeys(found)), np.full(len(sizes), -1)
    numbers[largest] = [labels.index(x) for x in found]
    return Regions(labels, numbers[parts], np.array([points[found.index(x)][0] for x in labels]))
