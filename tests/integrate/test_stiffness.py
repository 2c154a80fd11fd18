import jax
import numpy as np
import pytest

from jaxeco.integrate.stiffness import extreme_rates


@pytest.mark.parametrize("n", [2, 5, 20])
def test_the_extremes_of_a_spectrum_are_those_of_its_eigenvalues(n):
    """Modes over six decades, some of which grow or turn, and states in units far apart."""
    random, count = np.random.default_rng(n), 200
    modes = np.eye(n) * 10 ** random.uniform(-3, 3, (count, 1, n))
    modes *= random.choice([-1, -1, -1, 1], (count, 1, n))
    modes[::2, 0, 1] = 10 ** random.uniform(-3, 3, count // 2)
    modes[::2, 1, 0], modes[::2, 1, 1] = -modes[::2, 0, 1], modes[::2, 0, 0]
    basis = np.linalg.qr(random.normal(size=modes.shape))[0] + 0.3 * np.eye(n)
    basis *= 10 ** random.uniform(-4, 4, (count, n, 1))
    jacobian = basis @ modes @ np.linalg.inv(basis)
    decay, least = jax.jit(extreme_rates)(jacobian.transpose(1, 2, 0), np.ones((n, count), bool))
    values = np.linalg.eigvals(modes)
    assert (abs(decay - (-values.real).max(1)) < 0.01 * abs(values).max(1)).all()
    np.testing.assert_allclose(least, abs(values).min(1), 0.1)
