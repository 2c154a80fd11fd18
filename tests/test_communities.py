"""Questions about models with arrays of states, against linear algebra, theory and SciPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from tests.helpers import equations, scipy_solution


def competitors(matrix):
    start = {"N": np.full(len(matrix), 0.5)}
    return equations({"N": "N*(1 - A @ N)"}, start, {"A": matrix})


def weak(*shape):
    return np.eye(3) + np.random.default_rng(0).uniform(0, 0.3, (*shape, 3, 3)) * (1 - np.eye(3))


def test_entries_are_varied_and_matrices_sampled(tmp_path):
    matrices, starts = weak(5), np.linspace(0.1, 1, 15).reshape(5, 3)
    grid = {"vary": {"A[0,1]": [0, 0.4]}, "samples": {"A": matrices, "N": starts}}
    je.save(je.simulate(competitors(weak()), [0, 200], **grid), tmp_path / "runs.nc")
    runs, used = je.load(tmp_path / "runs.nc"), np.array([matrices] * 2)
    used[:, :, 0, 1] = [[0], [0.4]]
    assert runs["trajectory"].dims == ("A[0,1]", "sample", "time", "state")
    assert_allclose(runs["trajectory"][1, :, 0], starts)
    assert_allclose(runs["trajectory"][:, :, 1], np.linalg.inv(used).sum(-1), rtol=1e-7)
    assert (runs["A"].values == matrices).all()


@pytest.mark.slow
def test_derivatives_by_an_entry_and_the_value_at_which_it_excludes():
    model, inverse = competitors(weak()), np.linalg.inv(weak())
    found = je.sensitivity(model, [0, 200], wrt=["A[0,1]", "N"])
    assert found["wrt"].values.tolist() == ["A[0,1]", "N[0]", "N[1]", "N[2]"]
    assert_allclose(found["sensitivity"][1, :, 0], -inverse[:, 0] * inverse[1].sum(), rtol=1e-6)
    assert (found["A"].values == weak()).all()
    others = np.linalg.inv(weak()[1:, 1:]).sum(1)
    diagram = je.bifurcations(model, {"A[0,1]": (0, 2)})
    assert_allclose(
        diagram["special_params"][:, 0], [1, (1 - weak()[0, 2] * others[1]) / others[0]]
    )


@pytest.mark.slow
@pytest.mark.engine
def test_a_community_in_logarithms_agrees_with_scipy_at_every_output():
    n, random = 20, np.random.default_rng(1)
    matrix, ts = random.uniform(0, 0.8, (n, n)) + np.eye(n), np.linspace(0, 60, 301)
    start = 1e6 * random.random(n) * 10.0 ** -(np.arange(n) % 5 * 40)
    start[3] = 0
    model = equations({"N": "N*(1 - N @ A/1e6)"}, {"N": start}, {"A": matrix})
    alive, expected = start > 0, np.zeros((len(ts), n))
    own = matrix[np.ix_(alive, alive)] / 1e6
    logs = scipy_solution(lambda t, x: 1 - np.exp(x) @ own, np.log(start[alive]), ts, atol=1e-12)
    expected[:, alive] = np.exp(logs)
    assert_allclose(je.simulate(model, ts)["trajectory"], expected, rtol=1e-6)
    end = scipy_solution(lambda t, x: 1 - np.exp(x) @ own, logs[-1], [0, 1e5], "LSODA", 1e-9)[-1]
    assert_allclose(je.scan(model)["state_mean"].values[alive], np.exp(end), atol=1)


def test_a_species_that_is_dying_out_does_not_set_the_steps():
    """Logistic growth and decay. On plain numbers the fastest fall would take 400 steps to 1e-100,
    and the slowest needs no logarithms."""
    r, ts = np.linspace(-1, 1, 14), np.array([0, 1, 10, 30, 100])
    model = equations({"N": "N*(k*r - N)"}, {"N": np.r_[0.5, 0, [0.5] * 12]}, {"k": 1, "r": r})
    k = np.array([0.1, 1, 6])
    runs = je.simulate(model, ts, vary={"k": k}, max_steps=300)["trajectory"].values
    rate, t = k[:, None, None] * r, ts[:, None]
    exact = 1 / (2 * np.exp(-rate * t) - np.expm1(-rate * t) / rate) * (np.arange(14) != 1)
    assert_allclose(runs, exact, rtol=2e-6)
    assert 0 < runs[2, -1, 0] < 1e-250
    assert (je.simulate(model, ts, vary={"k": k[2:]})["trajectory"].values == runs[2:]).all()


@pytest.mark.slow
def test_a_large_random_community_is_as_the_cavity_method_says():
    n = 400
    matrix = np.random.default_rng(0).normal(4 / n, n**-0.5, (n, n))
    np.fill_diagonal(matrix, 1)
    with pytest.raises(ValueError, match="at most 400 can be parameters"):
        je.sensitivity(competitors(matrix), [0, 1], wrt="A")
    found = je.scan(competitors(matrix))
    alive, mean = found["survives"].values, found["state_mean"].values
    assert alive.mean() == pytest.approx(0.681, abs=0.04)
    assert mean.mean() == pytest.approx(0.2130, rel=0.03)
    assert_allclose(mean[alive], np.linalg.inv(matrix[np.ix_(alive, alive)]).sum(1), rtol=1e-9)
    assert (matrix @ mean)[~alive].min() > 1
    assert len(found.attrs["model"]) < 20_000


@pytest.mark.slow
def test_assembly_finds_every_stable_community_of_strong_competitors():
    n, random = 13, np.random.default_rng(3)
    matrix = np.triu(random.uniform(0.6, 1.5, (n, n)), 1)
    matrix, stable = matrix + matrix.T + np.eye(n), []
    for alive in map(np.array, itertools.product([True, False], repeat=n)):
        y, own = np.zeros(n), matrix[np.ix_(alive, alive)]
        y[alive] = np.linalg.inv(own).sum(1)
        feasible = (y[alive] > 0).all() and (matrix @ y > 1)[~alive].all()
        stable += [y] if feasible and np.linalg.eigvalsh(own).min() > 0 else []
    with pytest.warns(je.JaxecoWarning, match="partial"):
        found = je.equilibria(competitors(matrix))
    assert found["stable"].all()
    assert_allclose(sorted(found["point"].values.tolist()), sorted(map(list, stable)), atol=1e-9)

    # Some of these starts wait long for an invader that began very rare.
    logs = np.log(random.random((24, n))) - 600 * (random.random((24, n)) < 0.6)
    scan = je.scan(competitors(matrix), samples={"N": np.exp(logs)})
    for start, mean in zip(logs, scan["state_mean"].values, strict=True):
        end = scipy_solution(
            lambda t, x: 1 - matrix @ np.exp(np.minimum(x, 5)), start, [0, 1e6], "LSODA", 1e-9
        )[-1]
        assert_allclose(mean, np.exp(end), atol=1e-6)


@pytest.mark.slow
def test_age_classes_have_two_equilibria_and_the_threshold_of_the_next_generation_matrix():
    n, ageing, size = 6, 6 / 75, 1e6
    contact = np.ones((n, n)) + np.eye(n)
    model = equations(
        {
            "S": "a*(shift(S, 1) - S) - force*S",
            "S[0]": "N/75 - (a + force[0])*S[0]",
            "E": "a*(shift(E, 1) - E) + force*S - 45*E",
            "I": "a*(shift(I, 1) - I) + 45*E - 73*I",
            "R": "a*(shift(R, 1) - R) + 73*I",
        },
        {"S": np.full(n, 1e4), "E": np.full(n, 10), "I": np.full(n, 10), "R": np.zeros(n)},
        {"beta": 500, "N": size, "a": ageing, "C": contact},
        definitions={"force": "beta*C @ I/N"},
    )
    leaving = ageing * (np.eye(n) - np.eye(n, k=-1))
    latent, infectious = (np.linalg.inv(leaving + rate * np.eye(n)) for rate in (45, 73))
    threshold = 1 / abs(np.linalg.eigvals(contact @ infectious @ (45 * latent) / n)).max()
    found = je.equilibria(model)
    assert found["stable"].values.tolist() == [True, False]
    assert_allclose(found["point"][1], [size / n] * n + [0] * 3 * n)
    assert_allclose(found["point"][0].values.reshape(4, n).sum(0), size / n)
    diagram = je.bifurcations(model, {"beta": (10, 1000)})
    assert_allclose(diagram["special_params"], [[threshold]], rtol=1e-8)
    assert je.reproduction_number(model, {"E": "force*S"})["R0"] == pytest.approx(500 / threshold)


@pytest.mark.slow
@pytest.mark.engine
def test_a_front_advances_into_empty_patches():
    def rates(t, u):
        return u * (1 - u) + 0.25 * np.diff(np.pad(u, 1, "edge"), 2)

    start, ts = 1.0 * (np.arange(120) == 0), [0, 5, 60]
    text = {"u": "u*(1 - u) + 0.25*(hstack(u[0], u[:-1]) + hstack(u[1:], u[-1]) - 2*u)"}
    run = je.simulate(equations(text, {"u": start}), ts)
    expected = scipy_solution(rates, start, ts, atol=1e-60)
    assert_allclose(run["trajectory"], expected, rtol=1e-5, atol=1e-45)
    assert np.isnan(run["extinction_time"]).all()
