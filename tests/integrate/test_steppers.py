"""Both steppers are real diffrax solvers, and give diffrax's own answers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.integrate.steppers.kvaerno5 import BlockKvaerno5

TERM = diffrax.ODETerm(lambda t, y, _: jnp.array([y[0] * (1 - y[0]), jnp.cos(t) * y[1]]))
Y0 = jnp.array([0.1, 1.0])
IMPLICIT = BlockKvaerno5(jnp.full(2, 1e-13))


def exact(t):
    return np.array([1 / (1 + 9 * np.exp(-t)), np.exp(np.sin(t))]).T


def one_step(solver):
    state = solver.init(TERM, 0.3, 1.0, Y0, None)
    return jax.jit(lambda h: solver.step(TERM, 0.3, 0.3 + h, exact(0.3), None, state, True)[:2])


@pytest.mark.parametrize("unroll", [True, False])
def test_a_step_is_diffraxs_step(unroll):
    ours, theirs = one_step(je.UnrolledDopri8(unroll))(0.8), one_step(diffrax.Dopri8())(0.8)
    assert_allclose(ours, theirs, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    ("solver", "h", "order"), [(je.UnrolledDopri8(), 0.6, 8), (IMPLICIT, 0.05, 5)]
)
def test_order_of_convergence(solver, h, order):
    step = one_step(solver)
    errors = [abs(step(k)[0] - exact(0.3 + k)).max() for k in (h, h / 2)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.7)


@pytest.mark.parametrize("solver", [je.UnrolledDopri8(), IMPLICIT])
def test_inside_diffeqsolve_with_dense_output(solver):
    ts = jnp.linspace(0, 5, 23)
    control = diffrax.PIDController(1e-10, 1e-12)
    solution = diffrax.diffeqsolve(
        TERM, solver, 0.0, 5.0, None, Y0, saveat=diffrax.SaveAt(ts=ts), stepsize_controller=control
    )
    assert_allclose(solution.ys, exact(ts), rtol=2e-6)
