"""The Floquet multipliers of a cycle that collocation has found."""

import numpy as np

from jaxeco.continuation.arclength import Node
from jaxeco.continuation.branches import invaders
from jaxeco.continuation.collocation import Periodic
from jaxeco.local.floquet import multipliers_of, transverse

_STAGES = 5
_PART = 1.5  # e-folds, over which the method errs by 1e-7
_MOST_PARTS = (16, 256)  # for decay, which need only be seen to be strong, and for growth
_RADAU = (1 + np.polynomial.Legendre([0] * (_STAGES - 1) + [-1, 1]).roots().real) / 2
_POWERS = np.arange(1, _STAGES + 1)
_TABLEAU = _RADAU[:, None] ** _POWERS / _POWERS @ np.linalg.inv(np.vander(_RADAU, increasing=True))


def _transfers(problem: Periodic, x: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """`(interval, state, state)`: the linearised flow over each interval of the mesh.

    The mesh suits the orbit, but not its neighbours, and Gauss collocation does not damp what is
    stiff. So Radau's method is used, on as many parts of an interval as its fastest rate needs.
    """
    count, k, period = len(problem.widths), slope.shape[1], problem.period(x)
    lengths, slope = period * problem.widths / _PART, np.nan_to_num(slope).reshape(count, -1, k, k)
    parts = (lengths * np.sqrt(abs(slope * slope.mT).sum((2, 3))).max(1)).clip(1, _MOST_PARTS[0])
    stiff = parts == _MOST_PARTS[0]
    growth = lengths[stiff] * np.linalg.eigvals(slope[stiff]).real.max((1, 2))
    if (growth > _MOST_PARTS[1]).any():
        return np.full((count, k, k), np.nan)
    parts[stiff] = np.maximum(parts[stiff], growth)
    parts = np.ceil(parts)
    interval, part = np.nonzero(np.arange(parts.max()) < parts[:, None])
    width = (problem.widths / parts)[interval, None]
    times = problem.mesh[interval, None] + width * (part[:, None] + _RADAU)
    linear = problem.chart.linearised(problem.rows_at(x, times.ravel()))
    rates = linear.slope[..., :k].reshape(-1, _STAGES, k, k)
    stages = np.einsum("ij,pjab,p->piajb", _TABLEAU, rates, period * width[:, 0])
    matrix = np.eye(_STAGES * k) - stages.reshape(-1, _STAGES * k, _STAGES * k)
    steps = np.linalg.solve(matrix, np.tile(np.eye(k), (1, _STAGES, 1)))[:, -k:]
    whole = steps[part == 0]
    for i in range(1, int(parts.max())):
        whole[parts > i] = steps[part == i] @ whole[parts > i]
    return whole


def multipliers(node: Node) -> tuple[np.ndarray, np.ndarray]:
    """Those within the community and its level set, less the trivial one; and those of invaders.

    Any that cannot be trusted are NaN.
    """
    from scipy.linalg import expm

    problem: Periodic = node.problem  # type: ignore[assignment]
    chart, k, x = problem.chart, problem.chart.size, node.x
    linear, times = problem.linearised(x), problem.quadrature(x)
    edges = problem.rows_at(x, problem.mesh[:-1])
    normals = chart.normals(edges)
    held = int(np.linalg.matrix_rank(normals[0])) if normals.size else 0
    volume = times @ (np.trace(linear.slope[..., :k], axis1=1, axis2=2) + held * chart.rate)
    if k - held == 2:  # Liouville's formula alone gives it
        factors = np.ones((1, 1, 1))
    else:
        trivial = np.concatenate([chart.linearised(edges).velocity[..., None], normals], 2)
        factors = transverse(_transfers(problem, x, linear.slope[..., :k]), trivial)
    within, outside = np.full(k - held - 1, complex(np.nan, np.nan)), [np.zeros(0, complex)]
    if factors.shape[-1] == len(within):
        within = multipliers_of(factors, volume)
    for group in invaders(chart, linear):
        growth = linear.jacobian[:, group[:, None], group] * times[:, None, None]
        spread = np.trace(growth.sum(0))
        outside.append(multipliers_of(expm(growth) if len(group) > 1 else growth, spread))
    return within, np.concatenate(outside)
