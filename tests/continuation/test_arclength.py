"""Why a path ends, on a line that cannot be followed beyond a point."""

import types

import numpy as np
import pytest

from jaxeco.continuation.arclength import Node, Problem, follow


class Line(Problem):
    chart = types.SimpleNamespace(free=1, stride=1)

    def linearise(self, x, near):
        return np.array([x[0] if 2e-6 < x[1] < 0.5 else np.nan]), np.array([[1.0, 0.0]])


@pytest.mark.parametrize(
    ("start", "direction", "end"),
    [(0.1, -1, "range"), (0.1, 1, "no convergence"), (8e-6, -1, "no convergence")],
)
def test_only_a_path_that_comes_from_further_in_has_reached_the_edge(start, direction, end):
    path, why = follow(Node(Line(), np.array([0.0, start]), np.array([0.0, direction])))
    assert len(path) > 1 and why == end
