"""Boundaries between basins, and their entropy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.basin.bisection import Bracket, narrow
from jaxeco.basin.probes import UNKNOWN
from jaxeco.basin.rare_species import hold_rare_species
from jaxeco.integrate.state import initial_state
from tests.recovery.test_resilience import ALLEE, LINE, TWINS

DEFENCE = je.load_model("group-defence").replace(gamma=1)


UNIT = {"S": np.linspace(0, 1, 24), "P": np.linspace(0, 1, 24)}


def test_a_held_trace_rises_when_it_would_have():
    w, owed = initial_state(0.0, np.array([[0.5, 0.0]])), np.zeros((1, 2))
    for factor in [1e-30] * 20 + [1e30] * 20:
        w.u[:] *= factor
        hold_rare_species(np.array([True]), w, owed)
        assert w.u[0, 0] > 1e-60
    assert_allclose(w.u, [[0.5, 0]], 1e-10)


@pytest.fixture(scope="module")
def manifold():
    """Dense points on both halves of the stable manifold of the group-defence saddle."""

    def backwards(t, y):
        S, P = y
        return -S * (0.6 * (1 - 1.66 * S) - 0.6 * P), -P * (0.6 * S * P / (0.1 + P) - 0.1)

    P = np.roots([1, 1.66 / 6 - 1, 1.66 / 60]).min()
    saddle, h = np.array([(1 - P) / 1.66, P]), 1e-20
    jacobian = np.array([backwards(0, saddle + 1j * h * e) for e in np.eye(2)]).imag.T / h
    values, vectors = np.linalg.eig(jacobian)

    def leaves(t, y):
        return 1.2 - y.max()

    leaves.terminal, halves = True, []
    for sign in (1, -1):
        start = saddle + sign * 1e-8 * vectors[:, values.real.argmax()].real
        run = solve_ivp(
            backwards,
            (0, 500),
            start,
            "DOP853",
            rtol=1e-12,
            atol=1e-30,
            events=leaves,
            dense_output=True,
        )
        halves.append(run.sol(np.linspace(0, run.t[-1], 60000))[:, ::sign])
    return np.hstack(halves[::-1])


def distance_to(curve, point):
    start, step = curve[:, :-1] - point[:, None], np.diff(curve)
    share = np.clip(-(start * step).sum(0) / (step**2).sum(0), 0, 1)
    return np.linalg.norm(start + share * step, axis=0).min()


def test_the_refined_boundary_is_the_saddles_stable_manifold(manifold):
    result = je.basin_boundary(DEFENCE, vary=UNIT)
    assert result.sizes["crossing"] > 40
    assert result["error"].max() <= 1e-8
    assert max(distance_to(manifold, point) for point in result["point"].values) < 3e-8
    assert (np.sort(result["between"], 1) == [0, 1]).all()
    # Much of it lies between the empty face and the first column, in a basin that no pixel shows.
    assert result["point"].sel(state="S").min() < 1e-6


def test_the_shocks_of_group_defence_reach_that_manifold(manifold):
    result = je.resilience(DEFENCE, vary=UNIT).isel(attractor=[0, 1])
    distances = [distance_to(manifold, point) for point in result["state_mean"].values]
    assert_allclose(result["minimal_shock"], distances, 1e-6)
    assert result["shock_target"].values.tolist() == [1, 0]
    assert_allclose(result["return_time"], [1 / 0.0887684, 10], 1e-6)


def test_a_tolerance_that_cannot_be_met_is_not_claimed():
    with pytest.warns(je.JaxecoWarning, match="miss the tolerance"):
        result = je.basin_boundary(ALLEE, vary=LINE, tolerance=1e-19)
    assert abs(result["point"].item() - 0.3) <= result["error"].item() < 1e-9


def test_a_start_on_the_threshold_gives_one_point():
    result = je.basin_boundary(ALLEE, vary={"N": [1, 0.3, 0.1]})
    assert_allclose(result["point"], [[0.3]], atol=1e-8)
    assert result["outcome"].values.tolist() == [["N dies out", "N persists, N near 2"]]


def test_bisection_keeps_the_first_crossing_and_stops_at_doubt():
    def ends(paths, x):
        thin = np.where((x > 0.3) & (x < 0.35) | (x > 0.9), 1, 0)
        return np.where((paths == 1) & (abs(x - 0.3) < 0.01), UNKNOWN, thin)

    whole = Bracket(np.zeros(2), np.ones(2), np.ones(2, int))
    found = narrow(ends, np.zeros(2, int), whole, np.full(2, 1e-9), 128)
    assert_allclose([found.low[0], found.high[0]], 0.3, atol=1e-9)
    assert 0.28 < found.low[1] <= 0.29 < 0.31 <= found.high[1] < 0.32


def test_entropy_of_a_diagonal_and_of_noise():
    axis = np.linspace(0.1, 1, 13)  # the last start fills no box
    found = je.basins(TWINS, vary={"N1": axis, "N2": axis + 0.01})
    result, mixed = je.basin_entropy(found, box=4), -np.dot([6, 10], np.log([6 / 16, 10 / 16])) / 16
    assert_allclose(result["box_entropy"], mixed * np.eye(3))
    assert_allclose([result["basin_entropy"], result["boundary_entropy"]], [mixed / 3, mixed])
    assert not result["fractal"]
    found["basin"].values[:] = np.indices((13, 13)).sum(0) % 3
    assert_allclose(je.basin_entropy(found, box=3)["boundary_entropy"], np.log(3))
    assert je.basin_entropy(found, box=3)["fractal"]
    found["basin"].values[found["basin"] == 2] = -1
    with pytest.warns(je.JaxecoWarning, match="no verdict"):
        assert_allclose(je.basin_entropy(found, box=3)["basin_entropy"], np.log(2))
