"""A diagram as the variables of a result."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxeco.continuation.arclength import ConvergenceError, Node
from jaxeco.continuation.chart import Chart
from jaxeco.continuation.cycles.families import KINDS, Cycles
from jaxeco.continuation.cycles.periodic_points import period_of
from jaxeco.continuation.diagram import Branch, Diagram, Special
from jaxeco.continuation.normal_forms import first_lyapunov
from jaxeco.criteria import CRITERIA
from jaxeco.local.floquet import Cycle
from jaxeco.local.stability import spectrum

_MOST_GRADIENTS = 64  # parameters; each costs two Newton solves at every special point
_STATES = {"special_state", "node_state", "node_min", "node_max", "node_points"}


def _params(node: Node) -> np.ndarray:
    return node.problem.chart.params(node.q)[0]


def cycle_at(node: Node) -> Cycle:
    """A node of any branch in the model's own terms."""
    if isinstance(problem := node.problem, Cycles):
        return problem.cycle(node)
    y = problem.chart.state(node.x)
    return Cycle(np.nan, y, y, y, np.zeros(0, complex))


def _points(nodes: list[Node], states: int) -> np.ndarray:
    """`(node, point, state)`: a map's fixed points and cycles, padded with NaN."""
    each = [
        x.problem.chart.state(x.x[:-1].reshape(period_of(x), x.problem.chart.size)) for x in nodes
    ]
    table = np.full((len(nodes), max(map(len, each), default=1), states), np.nan)
    for row, y in zip(table, each, strict=True):
        row[: len(y)] = y
    return table


def _gradient(special: Special, name: str) -> np.ndarray:
    """How the point's free parameters move with another, by central differences."""
    chart = special.node.problem.chart
    value = float(chart.derivatives.params[name])
    step = 1e-5 * abs(value) or 1e-7
    try:
        charts = [chart.with_value(name, value + s) for s in (-step, step)]
        if special.drift is None or any(c.totals.count != chart.totals.count for c in charts):
            raise ConvergenceError
        below, above = map(special.drift, charts)
    except (ConvergenceError, np.linalg.LinAlgError):
        return np.full(chart.free, np.nan)
    return (above - below) / (2 * step) * chart.params(special.node.q)[1]


def _distinct(diagram: Diagram, chart: Chart) -> list[tuple[int, Special]]:
    """Each special point once, with the number of a branch that it lies on, in order."""
    kept: list[tuple[int, Special, np.ndarray, float]] = []
    for number, branch in enumerate(diagram.branches):
        for special in branch.specials:
            orbit = cycle_at(special.node)
            place = np.append(special.node.q, orbit.mean / chart.scale)
            # Late in a cascade, only their periods tell successive doublings apart.
            if not any(
                s.kind == special.kind
                and abs(p - place).max() < CRITERIA.same_point
                and not abs(np.log2(period / orbit.period)) > 0.5
                for _, s, p, period in kept
            ):
                kept.append((number, special, place, orbit.period))
    return [entry[:2] for entry in sorted(kept, key=lambda entry: entry[2].tolist())]


def _joined(branch: Branch, specials: list[Special]) -> list[Node]:
    """The branch's nodes. An end that runs into a branch point on the boundary is put there."""
    nodes, scale = branch.nodes, branch.chart.scale
    for end, side in zip(branch.ends, (0, -1), strict=True):
        last = nodes[side]
        for special in specials if end == "boundary" else ():
            a, b = cycle_at(special.node), cycle_at(last)
            gap = np.append(special.node.q - last.q, [a.low - b.low, a.high - b.high] / scale)
            if special.kind in ("branch", "backward-onset") and abs(gap).max() < CRITERIA.together:
                nodes[side] = special.node
    return nodes


def _table(rows: Iterable[Any], *shape: int) -> np.ndarray:
    """`(row, *shape)`, even of no rows."""
    rows = list(rows)
    return np.reshape(np.array(rows, float), (len(rows), *shape))


def _of_specials(
    chart: Chart, numbered: list[tuple[int, Special]], others: list[str]
) -> dict[str, Any]:
    specials, free = [special for _, special in numbered], chart.free
    points = [cycle_at(special.node) for special in specials]
    periods = [
        np.inf if s.kind == "infinite-period" else p.period
        for s, p in zip(specials, points, strict=True)
    ]
    gradients = ([_gradient(special, name) for name in others] for special in specials)
    return {
        "special_kind": ("special", np.array([s.kind for s in specials], str)),
        "special_params": (("special", "param"), _table((_params(s.node) for s in specials), free)),
        "special_state": (("special", "state"), _table((x.mean for x in points), len(chart.scale))),
        "special_l1": ("special", _table(s.l1 for s in specials)),
        "special_period": ("special", _table(periods)),
        "special_branch": ("special", np.array([number for number, _ in numbered], np.int32)),
        "special_gradient": (
            ("special", "param", "wrt"),
            _table(gradients, len(others), free).transpose(0, 2, 1),
        ),
    }


def _of_branches(chart: Chart, branches: list[Branch]) -> dict[str, Any]:
    present = _table((branch.chart.present for branch in branches), len(chart.scale)) > 0
    return {
        "branch_kind": ("branch", np.array([branch.kind for branch in branches], str)),
        "branch_present": (("branch", "state"), present),
        "branch_start": ("branch", np.array([branch.ends[0] for branch in branches], str)),
        "branch_end": ("branch", np.array([branch.ends[1] for branch in branches], str)),
    }


def _stability(
    flow: Any, chart: Chart, orbits: list[Cycle], params: np.ndarray, kinds: np.ndarray
) -> dict[str, Any]:
    """Of the nodes with those `orbits` and `params (node, param)`, on branches of those `kinds`."""
    y = _table((orbit.mean for orbit in orbits), len(chart.scale))
    cyclic = _table(orbit.period for orbit in orbits) > 0
    stable = _table(orbit.stable for orbit in orbits) > 0
    stable &= ~np.isin(kinds, KINDS)  # a multiplier on the unit circle is so only within rounding
    eigenvalues, floquet = np.full((2, *y.shape), complex(np.nan, np.nan))
    if (i := ~cyclic).any():
        varied = tuple(params[i].T[np.argsort(chart.derivatives.free)])
        linear = spectrum(flow, y[i], varied, chart.scale)
        stable[i], own = linear.stable, flow.of_law(*linear[:2])[1]
        eigenvalues[i, : own.shape[1]] = own
    for k in np.flatnonzero(cyclic):
        own = [*[1] * flow.continuous, *orbits[k].multipliers]  # a flow has a trivial one
        floquet[k, : len(own)] = own
    modes = ("node", "mode")
    return {
        "node_stable": ("node", stable),
        "node_eigenvalue_real": (modes, eigenvalues.real),
        "node_eigenvalue_imag": (modes, eigenvalues.imag),
        "node_multiplier_real": (modes, floquet.real),
        "node_multiplier_imag": (modes, floquet.imag),
    }


def _of_nodes(
    flow: Any, chart: Chart, branches: list[Branch], specials: list[Special]
) -> dict[str, Any]:
    paths, n = [_joined(branch, specials) for branch in branches], len(chart.scale)
    nodes = [node for path in paths for node in path]
    numbers = np.repeat(np.arange(len(paths), dtype=np.int32), list(map(len, paths)))
    kinds = np.array([branch.kind for branch in branches], str)[numbers]
    orbits, params = list(map(cycle_at, nodes)), _table(map(_params, nodes), chart.free)
    l1 = (
        first_lyapunov(node.problem.chart, node.x) if kind == "hopf" else np.nan
        for kind, node in zip(kinds, nodes, strict=True)
    )
    each = ("node", "state")
    variables = {
        "node_branch": ("node", numbers),
        "node_params": (("node", "param"), params),
        "node_state": (each, _table((orbit.mean for orbit in orbits), n)),
        "node_min": (each, _table((orbit.low for orbit in orbits), n)),
        "node_max": (each, _table((orbit.high for orbit in orbits), n)),
        "node_period": ("node", _table(orbit.period for orbit in orbits)),
        "node_l1": ("node", _table(l1)),
        **_stability(flow, chart, orbits, params, kinds),
    }
    if not flow.continuous and chart.free == 1:
        variables["node_points"] = ("node", "point", "state"), _points(nodes, n)
    return variables


def to_variables(flow: Any, chart: Chart, diagram: Diagram, names: list[str]) -> tuple[Any, Any]:
    """The variables and the coordinates."""
    numbered, branches = _distinct(diagram, chart), diagram.branches
    others = [k for k, v in chart.values.items() if k not in names and not np.ndim(v)]
    others = others if len(others) <= _MOST_GRADIENTS else []
    variables = {
        **_of_specials(chart, numbered, others),
        **_of_branches(chart, branches),
        **_of_nodes(flow, chart, branches, [special for _, special in numbered]),
    }
    for name in variables.keys() & _STATES:
        variables[name][1][..., flow.invariants.counters] = np.nan
    coords = {
        "param": names,
        "wrt": np.array(others, str),
        "special": np.arange(len(numbered)),
        "branch": np.arange(len(branches)),
    }
    return variables, coords
