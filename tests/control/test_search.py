"""The parts of the search for an optimal policy that need no model."""

import numpy as np
from numpy.testing import assert_allclose

from jaxeco.control.grids import _has_jump
from jaxeco.control.lbfgs import Curvature


def dense_direction(points, hessian):
    """By the BFGS formula on whole matrices, from the last eight steps between `points`."""
    steps = np.diff(points, axis=0)[-8:]
    changes, eye = steps @ hessian, np.eye(len(hessian))
    inverse = eye * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y in zip(steps, changes, strict=True):
        turn = eye - np.outer(s, y) / (s @ y)
        inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    return -inverse @ hessian @ points[-1]


def test_a_direction_is_that_of_bfgs_whatever_other_rows_do_or_were_dropped():
    random = np.random.default_rng(0)
    root = random.normal(size=(12, 12))
    hessian, known = root @ root.T + np.eye(12), Curvature.unknown(4, 12)
    paths = [[x] for x in random.normal(size=(4, 12))]
    for turn in range(30):
        if turn == 6:
            known, paths = known.of_rows(np.array([3, 1])), [paths[3], paths[1]]
        rows = np.unique(random.integers(len(paths), size=3))
        x = np.array([paths[row][-1] for row in rows])
        here, free = np.stack([x, x @ hessian], 1), np.ones(x.shape, bool)
        found = known.direction(rows, here, free, np.zeros(len(rows), bool))
        for row, direction, gradient in zip(rows, found, here[:, 1], strict=True):
            path, first = paths[row], -0.1 * gradient / abs(gradient).max()
            expected = dense_direction(np.array(path), hessian) if path[1:] else first
            assert_allclose(direction, expected, rtol=1e-8, atol=1e-12)
            path.append(path[-1] + 0.5 * direction)


def test_a_jump_between_optima_is_seen_along_an_axis_of_any_length():
    def jumps(levels):
        paths = np.ravel(levels)[:, None, None, None] + np.linspace(0, 1, 11)[:, None]
        return _has_jump(paths, np.shape(levels))

    slope = np.linspace(0, 1, 9)
    assert not jumps([slope])
    assert not jumps([slope, slope + 0.1])
    assert jumps([slope + (slope > 0.5)])
    assert jumps([slope, slope + 1])
    assert not jumps([slope, slope + 1, slope + 2])
