"""Basins across parameters, and shares estimated from samples."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import odeint

import jaxeco as je
from jaxeco.ensemble.sampling import interval
from tests.helpers import equations, legend, run

# With a = 0 the roots fold at b = -2/27^0.5 and at +2/27^0.5; with b = 0 they fork at a = -1.
CUSP = equations({"x": "b + (1 + a)*x - x^3"}, {"x": 0}, {"a": 0, "b": 0}, signed=["x"])
FOLD = 2 / 27**0.5
STARTS = np.linspace(-2, 2, 200)


def test_hysteresis_keeps_two_identities_and_finds_both_folds(tmp_path):
    b = np.random.default_rng(0).permutation(np.linspace(-0.6, 0.6, 13))
    found = je.basins(CUSP, vary={"x": STARTS, "b": b, "a": [0]}).squeeze("a")
    assert found["fraction"].dims == ("b", "attractor") and found.sizes["attractor"] == 2
    roots = [np.sort(x.real[abs(x.imag) < 1e-9]) for x in (np.roots([-1, 0, 1, v]) for v in b)]
    divide = [x[1] if len(x) == 3 else -9 * np.sign(v) for x, v in zip(roots, b, strict=True)]
    assert_array_equal(found["basin"], STARTS[:, None] < divide)
    assert_allclose(found["fraction"][:, 0], (STARTS[:, None] > divide).mean(0))
    assert_allclose(found["state_mean"][:, 0, 0], [x[-1] if x[-1] > 0 else np.nan for x in roots])
    assert_array_equal(found["exists"], np.column_stack([b > -FOLD, b < FOLD]))
    assert found["change_kind"].values.tolist() == ["appears", "vanishes"]
    assert found["change_attractor"].values.tolist() == [0, 1]
    assert (
        abs(found["change_params"].sel(param="b") - [-FOLD, FOLD]) <= found["change_error"]
    ).all()
    assert legend(je.plot(found))[-1] == "an attractor appears or vanishes"
    je.save(found, tmp_path / "b.csv")
    assert len((tmp_path / "b.csv").read_text().splitlines()) == 1 + 200 * 13


def test_a_jump_between_two_values_is_not_one_attractor_and_one_out_of_reach_lives_on():
    jumped = je.basins(CUSP, vary={"a": [0], "b": [-1, 1], "x": STARTS})
    assert_array_equal(jumped["fraction"][0], [[0, 1], [1, 0]])
    hidden = je.basins(CUSP, vary={"a": [0], "b": [-0.5, 0.2, 0.3], "x": [1, 2]}).squeeze("a")
    assert_array_equal(hidden["exists"][:, 1], [True, True, True])
    assert_array_equal(hidden["fraction"][:, 1], [1, 0, 0])


def test_round_a_cusp_no_cell_has_one_identity_twice():
    a, b = np.linspace(-1.6, 0.4, 6), np.linspace(-0.7, 0.7, 8)
    found = je.basins(CUSP, vary={"a": a, "b": b, "x": STARTS[::10]})
    two = 4 * (1 + a[:, None]) ** 3 > 27 * b**2
    assert_array_equal(found["stable"].sum("attractor"), 1 + two)
    at_a, at_b = found["change_params"].values.T  # every change is a fold, none a mere renaming
    assert len(at_a) and abs(2 * ((1 + at_a) / 3) ** 1.5 - abs(at_b)).max() < 0.02
    assert len(je.plot(found).axes) == 3 and len(je.plot(found, attractor=1).axes) == 2


@pytest.mark.slow
def test_coexistence_in_the_group_defence_model_ends_at_the_fold(tmp_path, capsys):
    box = ["--sample", "S=0:1", "--sample", "P=0:1", "--count", 2048, "--set", "gamma=1"]
    out = ["--out", tmp_path / "r.nc"]
    assert run("basins", "group-defence", "--vary", "theta=0.4:0.5:3", *box, *out) == 0
    found = je.load(tmp_path / "r.nc")
    assert "vanishes  0.4727" in capsys.readouterr().out
    assert_allclose(found["change_params"], [[0.4727811245]], atol=5e-6)
    share = found.isel(attractor=0)
    assert_array_equal(share["fraction"] > 0.5, [True, True, False])
    assert share["fraction"][2] == 0 and (share["fraction_high"] > share["fraction"]).all()


@pytest.mark.slow
def test_ten_competitors_agree_with_scipy():
    random = np.random.default_rng(3)
    matrix = random.uniform(0.6, 1.5, (10, 10))
    matrix = np.triu(matrix, 1) + np.triu(matrix, 1).T + np.eye(10)
    names = [f"N{i}" for i in range(10)]
    model = je.Model(
        lambda t, y, p: y * (1 - p.A @ y), states=dict.fromkeys(names, 0.1), params={"A": matrix}
    )
    box = je.sample_box(dict.fromkeys(names, (0, 1)), 2048)
    found = je.basins(model, samples=box)
    assert found.sizes["attractor"] >= 3 and found["stable"].all()

    def last(start):
        """In logarithms, and for long: a rare species can take an age to invade."""
        run = odeint(
            lambda x, t: 1 - matrix @ np.exp(x.clip(None, 1)),
            np.log(start),
            [0, 1e6],
            hmax=2000,
            mxstep=10**6,
        )
        return np.exp(run[-1])

    def reached(starts):
        gaps = abs(
            np.transpose([*map(last, starts.T)]) - found["state_mean"].values[..., None]
        ).max(1)
        assert gaps.min(0).max() < 1e-3
        return gaps.argmin(0)

    assert_array_equal(reached(np.array([*box.values()])[:, :100]), found["basin"][:100])
    counts = np.bincount(reached(random.random((10, 200))), minlength=found.sizes["attractor"])
    for count, share in zip(counts, found["fraction"].values, strict=True):
        assert stats.binomtest(count, 200, share).pvalue > 1e-3


@pytest.mark.parametrize(("method", "runs", "widest"), [("sobol", 16, 0.035), ("random", 1, 0.06)])
def test_intervals_cover_a_known_share(method, runs, widest):
    covered, width = np.zeros(2), []
    for seed in range(100):
        x, y = je.sample_box({"x": (0, 1), "y": (0, 1)}, 1024, method=method, seed=seed).values()
        inside = np.array([x**2 + y**2 < 1, x + y < 0.05])
        low, high = interval(inside.reshape(2, -1, runs).sum(1), np.full(runs, 1024 // runs))
        covered += (low <= [np.pi / 4, 0.00125]) & ([np.pi / 4, 0.00125] <= high)
        width.append(high[0] - low[0])
    assert covered.min() >= 90 and widest / 2 < np.mean(width) < widest
    exact = stats.binomtest(7, 50).proportion_ci()
    assert_allclose(interval(np.array([7]), np.array([50])), exact)
