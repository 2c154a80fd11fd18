import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from tests.cuda import check_for_cuda
from tests.helpers import equations

LOGISTIC = equations({"N": "r*N*(1 - N/K)"}, {"N": 0.5}, {"r": 1.3, "K": 4})
TS = jnp.array([0.5, 1.0, 3.0])


def solved(values, ts=TS):
    return je.solve(LOGISTIC.replace(N=values[0], r=values[1], K=values[2]), ts)[:, 0]


def exact(values, ts=TS):
    n, r, k = values
    return k * n / (n + (k - n) * jnp.exp(-r * (ts - ts[0])))


@pytest.mark.engine
def test_jit_and_vmap_with_stiff_and_invalid_members():
    values = jnp.array([[0.5, 1.3, 4], [0, 1, 1], [1e-200, 400, 2], [1, 1e8, 2], [-1, 1, 1]])
    found = jax.jit(jax.vmap(solved))(values)
    assert_allclose(found[:4], [exact(values[0]), [0] * 3, exact(values[2]), [1, 2, 2]], rtol=1e-6)
    assert np.isnan(found[4]).all()


@pytest.mark.slow
@pytest.mark.engine
@pytest.mark.parametrize("start", [0.5, 4.0, 0.0], ids=["moving", "at rest", "absent"])
def test_derivatives_in_values_and_times(start):
    values = jnp.array([start, 1.3, 4.0])
    expected = jax.jacfwd(exact, (0, 1))(values, TS)
    for transform in (jax.jacfwd, jax.jacrev):
        for found, wanted in zip(transform(solved, (0, 1))(values, TS), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_second_derivatives():
    values = jnp.array([0.5, 1.3, 4.0])
    found, wanted = (jax.hessian(lambda v, f=f: f(v)[-1])(values) for f in (solved, exact))
    assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)


def test_reverse_mode_stores_nothing_for_each_step():
    def residual_bytes(end):
        pull = jax.vjp(lambda v: solved(v, jnp.array([0, 1, end])), jnp.array([0.5, 1.3, 4.0]))[1]
        return sum(x.nbytes for x in jax.tree.leaves(pull))

    assert 0 < residual_bytes(2.0) == residual_bytes(5000.0) < 1000


@pytest.mark.slow
def test_gradient_through_an_extinction():
    model = equations({"x": "-a*sqrt(x)", "y": "sqrt(x)"}, {"x": 4, "y": 0}, {"a": 2})
    slope = jax.grad(lambda m: je.solve(m, [0, 5])[-1, 1])(model)  # y ends at y0 + x0/a
    assert_allclose(jax.tree.leaves(slope), [0.5, 1, -1], rtol=1e-6)


def test_a_failure_warns_and_leaves_nan():
    with pytest.warns(je.JaxecoWarning, match="without bound"):
        ys = je.solve(LOGISTIC.replace(r=-1, N=8), [0, 0.5, 3])
    assert_allclose(ys[:, 0], [8, 4 / (1 - np.exp(0.5) / 2), np.nan], rtol=1e-6)


def test_solve_lowers_for_cuda_and_the_check_can_fail():
    model = je.load_model("group-defence").with_forcing(pulses=[je.Pulse({"P": "P/2"}, "theta")])
    check_for_cuda(jax.jit(lambda m: je.solve(m, np.arange(3.0))).trace(model))
    # Without a GPU, JAX itself refuses to lower a callback for one.
    with pytest.raises((AssertionError, ValueError)):
        check_for_cuda(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).trace(np.ones(2)))


def test_a_small_invasion_that_fails_has_its_derivative():
    model = equations({"N": "-N*P", "P": "-P"}, {"N": 1, "P": 0})
    slopes = je.sensitivity(model, [0, 3], wrt=["P"])["sensitivity"][-1, :, 0]
    np.testing.assert_allclose(slopes, [np.expm1(-3), np.exp(-3)], rtol=1e-6)
