"""Arrays of states and their entries, and models that are written out number by number."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco._linalg import inverse_of
from jaxeco.integrate.quantities import timed
from jaxeco.system import system_of
from jaxeco.system.tracing.dependencies import reads
from jaxeco.system.tracing.guarded import run_guarded
from jaxeco.system.tracing.per_capita import is_per_capita
from tests.helpers import equations, rates_of

A = np.array([[1, 0.2, 0.5], [0.1, 1, 0.3], [0.4, 0.6, 1]])
N = np.array([0.2, 0.5, 0.9])
COMPETITORS = equations({"N": "N*(r - A @ N)"}, {"N": N}, {"r": np.ones(3), "A": A})


def test_a_function_gets_and_gives_a_tuple_of_the_declared_shapes():
    @je.model(states={"X": np.ones((2, 3)), "R": 4.0}, params={"A": A}, signed=["X[1,2]"])
    def patches(t, y, p):
        return y.X @ p.A, y.R - y.X.sum()

    assert patches.state_names[2:] == ("X[0,2]", "X[1,0]", "X[1,1]", "X[1,2]", "R")
    assert patches.signed == ("X[1,2]",)
    y = np.arange(7.0)
    assert_allclose(rates_of(patches, y), [*(y[:6].reshape(2, 3) @ A).ravel(), 6 - 15])


def test_entries_are_replaced_by_label_and_differentiated():
    changed = pickle.loads(pickle.dumps(COMPETITORS.replace(**{"A[0, 1]": 7, "N[-1]": 3})))
    assert (changed.params["A"] - A).ravel().tolist() == [0, 6.8, *[0] * 7]
    assert changed.states["N"].tolist() == [0.2, 0.5, 3]
    slope = jax.grad(lambda a: (COMPETITORS.replace(**{"A[2,0]": a}).params["A"] * A).sum())(1.0)
    assert slope == A[2, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("N @ A - sum(A, 0)*mean(N)", N @ A - A.sum(0) * N.mean()),
        ("transpose(A)[1] + A[:, -1]*N[0]", A[:, 1] + A[:, 2] * N[0]),
        ("amin(A/N, 1) + prod(N) + diag(outer(N, N))", (A / N).min(1) + N.prod() + N**2),
        ("shift(N, 1) + 10*shift(N, -2) + 100*roll(N, 1)", [99, 20.2, 50.5]),
        ("hstack(N[1:], 7)", [0.5, 0.9, 7]),
        ("2", [2, 2, 2]),
    ],
)
def test_text_means_what_numpy_does(text, expected):
    assert_allclose(rates_of(equations({"N": text}, {"N": N}, {"A": A}), N), expected)


def test_an_entry_may_have_its_own_equation_and_a_start_may_be_an_array_formula():
    model = equations({"N": "-N", "N[1]": "sum(N)"}, {"N": "K - k"}, {"K": N, "k": 0.1})
    assert_allclose(rates_of(model, N), [-0.2, 1.6, -0.9])
    assert_allclose(model.replace(**{"K[2]": 5, "k": 0.2}).states["N"], [0, 0.3, 4.8], atol=1e-15)
    with pytest.raises(ValueError, match=r"N\[0\] is a population"):
        model.replace(k=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.replace(**{"A[3,0]": 1}), r"no A\[3,0\]. Entries run from A\[0,0\] to A\[2,2"),
        (lambda m: m.replace(N=[1, -1, 1]), r"N\[1\] is a population"),
        (lambda m: je.scan(m, vary={"A": [1, 2]}), "Vary an entry"),
        (lambda m: je.scan(m, samples={"A": np.ones((5, 3))}), r"arrays of shape \(3, 3\)"),
        (lambda m: je.scan(m, samples={"N": [N], "N[0]": [1]}), "twice"),
        (lambda m: je.bifurcations(m, {"A": (0, 1)}), "Choose an entry"),
        (lambda _: equations({"N": "N*(1 - A*N)"}, {"N": N}, {"A": A}), "matrix product"),
        (lambda _: equations({"N": "N[3]"}, {"N": N}), "out of range"),
        (lambda _: equations({"N[0]": "1"}, {"N": N}), r"No equation for N\[1\], N\[2\]"),
        (lambda _: je.Model(lambda t, y, p: y.N[1:], states={"N": N}), r"shape \(2,\)"),
        (lambda _: equations({"N": "-N"}, {"N": np.ones(10_001)}), "at most 10,000"),
        (lambda _: je.scan(equations({"N": "-N"}, {"N": np.ones(1001)})), "at most 1,000"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(COMPETITORS)


def as_traced(model, y, t=0.0):
    program = system_of(model).trace(float)
    return np.hstack(jax.jit(lambda y: run_guarded(program, t, y, [*model.params.values()]))(y))


def written_out(term, n):
    rates = {f"x{i}": term(i) for i in range(n)}
    return equations(rates, dict.fromkeys(rates, 1.0), {"h": 0.3, "k": 2.0})


def test_the_operations_of_a_written_out_model_do_not_grow_with_it():
    def competitors(n):
        def rate(i):
            return f"x{i}*(1 - h - " + " - ".join(f"0.{i + 1}{j}*x{j}" for j in range(n)) + ")"

        return system_of(written_out(rate, n)).trace(float)

    small, large = competitors(12), competitors(24)
    assert len(small.operations) == len(large.operations) < 10
    assert is_per_capita(large, (True,) * 24)


@pytest.mark.parametrize("seed", range(3))
def test_a_vectorised_model_has_the_rates_and_dependencies_that_were_written(seed):
    random, n = np.random.default_rng(seed), 14
    forms = ["{c}*{a}*{b}/(1 + h*{b})", "max({a} - {c}, 0)", "{c}*{a}", "k*exp(-{a})*sin(t + {c})"]

    def term():
        a, b = (f"x{i}" for i in random.integers(n - 1, size=2))
        return random.choice([*"+-"]) + random.choice(forms).format(a=a, b=b, c=random.random())

    model = written_out(lambda _: "".join(term() for _ in range(random.integers(5, 16))), n)
    program, y = system_of(model).trace(float), random.random(n)
    assert program.shapes[program.outputs[0]] == (n,)
    assert_allclose(as_traced(model, y, 0.7), rates_of(model, y, 0.7), atol=1e-14)
    texts = [text for _, text in system_of(model).function.rates]
    named = [[f"x{j}" in re.findall(r"x\d+", x) for j in range(n)] for x in texts]
    assert (reads(program) == named).all()


def test_vectorising_keeps_the_guards_at_zero():
    model = written_out(lambda i: f"1 - exp(-x{i}) + x{i}*x{i - i % 2}/(x{i} + x{i - i % 2})", 30)
    assert len(system_of(model).trace(float).outputs) == 1
    y = np.repeat([0, 1e-40, 2], 10)
    assert_allclose(as_traced(model, y), y / 2 - np.expm1(-y), rtol=1e-14)


def test_a_large_inverse_keeps_the_zeros_of_an_absent_species():
    matrix = 9 * np.eye(37)[..., None] + np.random.default_rng(0).normal(size=(37, 37, 2))
    matrix[20, :20] = matrix[20, 21:] = 0
    found = np.asarray(jax.jit(inverse_of)(jnp.asarray(matrix)))
    assert_allclose(found.T, np.linalg.inv(matrix.T), atol=1e-11)
    assert np.count_nonzero(found[20]) == 2


def test_one_output_that_depends_on_time_does_not_mark_the_others():
    states = {f"x{i}": 1.0 for i in range(20)}
    total = " + ".join(f"{i + 2}*x{i}*x{j}" for i in range(20) for j in range(4))
    model = equations(dict.fromkeys(states, "0"), states, outputs={"all": total, "late": "t*x0"})
    assert len(system_of(model).observed.trace(float).outputs) == 1
    assert timed(system_of(model)).tolist() == [False, True]
