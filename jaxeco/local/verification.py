"""Whether a point is a root, by a test that owes nothing to the search that found it."""

import numpy as np

from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.system import scales


def are_roots(
    flow: Autonomous,
    y: np.ndarray,
    varied: tuple[np.ndarray, ...],
    scale: np.ndarray,
    flat: np.ndarray,
) -> np.ndarray:
    """For each of `y (row, state)`: whether every rate is small beside its own terms.

    That is not enough where the Jacobian is singular, or `flat`, since huge terms that cancel can
    hide a leak; and it is too much to ask where all terms vanish, as of `x^2` at zero. There a
    tiny move must explain the residual, but for what is rounding.
    """
    f, terms = flow.balance(y, varied)
    finite = np.isfinite(terms).all(1)
    roots = finite & ~flat & (abs(f) <= CRITERIA.balanced * terms).all(1)
    if (i := finite & ~roots).any():
        unit = scales.root_units(flow.populations, y[i], scale)
        with np.errstate(all="ignore"):
            slopes = np.where(
                unit[:, None] > 0, flow.linearise(y[i], take(varied, i))[1] * unit[:, None], 0
            )
            rows = abs(slopes).sum(2) + terms[i] + 1e-300
            left, values, _ = np.linalg.svd(np.nan_to_num(slopes / rows[..., None]))
            parts = abs(np.einsum("mij,mi->mj", left, f[i] / rows))
            noise = CRITERIA.rounding * np.einsum("mij,mi->mj", abs(left), terms[i] / rows)
            explained = (
                10
                * CRITERIA.root
                * (
                    np.where(values > CRITERIA.unfelt_state, values, 0)
                    + parts.max(1, keepdims=True)
                )
            )
        roots[i] = np.isfinite(rows).all(1) & (parts <= noise + explained).all(1)
    return roots
