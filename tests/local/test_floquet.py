"""Eigenvalues of long products, whose factors are made from known ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxeco.local.floquet import multipliers_of


def factors_with(logs, seed, count=60):
    random, n = np.random.default_rng(seed), len(logs)
    bases = np.linalg.qr(random.normal(size=(count, n, n)))[0]
    triangles = np.triu(random.normal(size=(count, n, n)), 1) / 9 + np.diag(np.exp(logs / count))
    return np.roll(bases, -1, 0) @ triangles @ bases.mT


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("logs", [[0.5, -0.3], [90, -0.1], [120, 0.2, -1, -70], [-2, -60, -200]])
def test_multipliers_many_orders_apart(logs, seed):
    found = multipliers_of(factors_with(np.array(logs), seed), sum(logs))
    large = np.array(logs) > -20
    assert_allclose(found[large], np.exp(logs)[large], rtol=1e-3)
    assert (abs(found[~large]) < 1e-9).all()


def test_factors_that_break_liouvilles_formula_are_not_trusted():
    assert np.isnan(multipliers_of(factors_with(np.array([3.0, -1]), 0), 2.5)).all()
