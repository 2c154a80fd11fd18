"""The stability of an equilibrium by linearisation. Every question decides it here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco import _linalg
from jaxeco._linalg import with_jacobian
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.members import put, take
from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.level_sets import LevelSets
from jaxeco.integrate.field import Configuration, VectorField, largest
from jaxeco.local.degenerate import across_blur
from jaxeco.system import scales
from jaxeco.system.tracing.guarded import guards


def _root_of_zero(field: VectorField, y: Array) -> Array:
    """Whether the model takes a fractional power of a state that is zero."""
    program = field.system.trace(y.dtype)

    def member(y: Array, params: list[Array]) -> Array:
        hits = [jnp.array(False)]

        def apply(op: Any, values: dict[int, Any]) -> Any:
            if op.name in ("sqrt", "cbrt", "pow") and op.inputs[0] in program.on_state:
                power = values[op.inputs[1]] if op.name == "pow" else 0.5
                hits.append(jnp.any((values[op.inputs[0]] == 0) & (power < 1) & (power != 0)))
            return guards(program).apply(op, values)

        program.run([jnp.zeros_like(y[0]), y, *params], apply)
        return jnp.stack(hits).any()

    axes = [-1 if i in field.config.varied else None for i in range(len(field.params))]
    return jax.vmap(member, (-1, axes))(y, list(field.params))


def _kernel(config: Configuration, block: Any, params: Any) -> Any:
    (y, scale, varied), n = block, len(block[0])
    field, order = VectorField.of_block(config, params, varied), np.arange(n)[:, None]
    absent = field.populations & (y == 0)
    # From inside; from inside along another direction, which must agree; and a little way off.
    inside = jnp.where(absent, CRITERIA.trace * scale, y)
    askew = jnp.where(absent, CRITERIA.trace**0.5 * scale * (1 + order), y)
    beside = inside + 1e-3 * jnp.where(field.populations, y, scale) * (1 + order / n)
    places = jnp.stack([inside, askew, beside])
    exact, other, near = lax.map(lambda y: with_jacobian(field.autonomous, y)[1], places)
    per_unit, share = scale / scale[:, None], CRITERIA.same_jacobian
    t = jnp.zeros_like(y[0])
    usual = jnp.nan_to_num(field.terms(t, scale) / scale, posinf=0).max(
        0
    )  # a rate, if all are zero
    size = (abs(exact) * per_unit).sum((0, 1)) + share * usual
    agrees = abs(exact - other) * per_unit <= share * size
    held = largest(absent & (field.autonomous(y) < -CRITERIA.rounding * field.terms(t, y)))
    singular = largest(largest(~agrees)) | _root_of_zero(field, y) | held
    exact = jnp.where(abs(exact) < share * abs(other), 0, exact)  # what vanishes with the trace
    # If every eigenvalue is zero, only the neighbourhood can say what counts as small.
    yardstick = abs(exact) + 1e3 * jnp.where(jnp.isfinite(near), abs(near - exact), 0)
    return (jnp.where(agrees, exact, jnp.nan), singular, scales.fastest_rate(yardstick))


def is_marginal(values: np.ndarray, fastest: np.ndarray) -> np.ndarray:
    """Which eigenvalues `(row, mode)` have no real part, beside each row's `fastest` rate."""
    share = np.where(values.imag == 0, CRITERIA.zero_eigenvalue, CRITERIA.zero_real_part)
    return abs(values.real) <= share * fastest[:, None] + CRITERIA.trace**0.5


class Spectrum(NamedTuple):
    """One row for each equilibrium."""

    jacobian: np.ndarray
    """As seen from inside; NaN where it has no limit."""
    eigenvalues: np.ndarray
    """The `exponents` within the level set, by falling real part; NaN at a singular point."""
    singular: np.ndarray
    """The model has no derivative there, as at a ratio or a root of zero, a constant harvest, or a
    corner."""
    marginal: np.ndarray
    """For each eigenvalue, whether its real part cannot be told from zero."""
    fastest: np.ndarray
    sliding: np.ndarray
    """It is a pseudo-equilibrium. Orbits reach or leave its surface in a finite time, so one of its
    eigenvalues is infinite, and only the rows of absent populations are in the Jacobian."""

    @property
    def stable(self) -> np.ndarray:
        """Whether the linearisation shows that the equilibrium attracts."""
        return np.asarray(((self.eigenvalues.real < 0) & ~self.marginal).all(1))

    @property
    def unstable(self) -> np.ndarray:
        """Whether it shows that the equilibrium does not."""
        return np.asarray(((self.eigenvalues.real > 0) & ~self.marginal).any(1))


def _within_levels(flow: Autonomous, values: np.ndarray) -> np.ndarray:
    """Eigenvalues `(row, mode)`, less the zero that each conserved total adds."""
    if not (count := flow.invariants.count):
        return values
    if count == values.shape[1]:  # nothing can move
        return np.full((len(values), 1), -np.inf + 0j)
    return np.take_along_axis(values, abs(values).argsort(1)[:, count:], 1)


def _linearised(
    flow: Autonomous, y: np.ndarray, varied: Any, scale: np.ndarray
) -> list[np.ndarray]:
    """With rows along the last axis."""
    return list(flow.engine.evaluate(_kernel, (y.T, scale.T, varied), flow.engine.params))


def spectrum(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> Spectrum:
    """At the equilibria `y (equilibrium, state)`. `scale` broadcasts against them."""
    linear = _spectrum(flow, y, varied, scale := np.broadcast_to(scale, y.shape))
    values = linear.eigenvalues
    small = (abs(values) < CRITERIA.small_eigenvalue * linear.fastest[:, None]) & ~linear.marginal
    if len(i := np.flatnonzero(small.any(1) & ~linear.sliding)):
        own = take(varied, i), scale[i]
        beside = _spectrum(flow, across_blur(flow, y[i], *own), *own).eigenvalues
        change = abs(values[i, :, None] - beside[:, None]).min(2)
        linear.marginal[i] |= small[i] & (change > abs(values[i]) / 4)
    return linear


def _spectrum(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> Spectrum:
    places = flow.places(y, varied)
    found, sliding = _linearised(flow, y, varied, scale), places.sliding
    if sliding.any() and not flow.unslid:
        found = take(found, slice(None))
        own = _linearised(flow.sliding(), y[sliding], take(varied, sliding), scale[sliding])
        put(found, sliding, own)
    jacobian, singular, fastest = found[0].transpose(2, 0, 1), found[1] | places.on_corner, found[2]
    values = _within_levels(flow, _linalg.eigenvalues(jacobian))
    if len(i := np.flatnonzero(sliding)):
        across = np.nan_to_num(abs(values[i] - places.rate[i, None])).argmin(1)
        values[i, across] = np.inf * places.rate[i]
        jacobian = np.where(
            (sliding[:, None] & ~(flow.populations & (y == 0)))[..., None], np.nan, jacobian
        )
    values = -np.sort(-flow.exponents(values), 1)
    values[singular] = complex(np.nan, np.nan)
    return Spectrum(jacobian, values, singular, is_marginal(values, fastest), fastest, sliding)


def eigenvalues_within(jacobian: np.ndarray, support: np.ndarray, levels: LevelSets) -> np.ndarray:
    """Over the `support (row, state)` and within the level set. The other modes get eigenvalues
    that cannot lead."""
    size = abs(_linalg.restrict(jacobian, support, 0.0)).sum((1, 2))
    values = _linalg.eigenvalues(_linalg.restrict(jacobian, support, -size - 1e-300))
    return levels.without_zeros(values, support)


def jacobian_from_inside(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> np.ndarray:
    """Along one way of nearing `y (row, state)`: absent populations are a trace of `scale`.

    One that a constant loss holds at zero gets a row and column that only say that it falls fast.
    """
    absent = flow.populations & (y == 0)
    f, jacobian = flow.linearise_beside(y, np.where(absent, CRITERIA.trace * scale, y), varied)
    return _linalg.restrict(jacobian, ~(absent & (f < 0)), -abs(jacobian).sum((1, 2)) - 1e-100)


def leading_rates(
    flow: Autonomous, y: np.ndarray, varied: tuple[np.ndarray, ...], scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fastest growth rate at each of `y (row, state)`, and whether its eigenvalue is zero.

    A singular point has a rate only if two ways of nearing it agree on one.
    """
    linear = spectrum(flow, y, varied, scale)
    top, known = linear.eigenvalues[:, 0].copy(), ~linear.singular
    if (i := linear.singular & ~flow.places(y, varied).on_corner).any():
        uneven = 10.0 ** (np.arange(y.shape[1]) % 4 - 70)
        twice, ways = np.tile(np.flatnonzero(i), 2), np.concatenate([scale[i], uneven * scale[i]])
        values = _linalg.eigenvalues(
            jacobian_from_inside(flow, y[twice], take(varied, twice), ways)
        )
        top[i], other = _linalg.leading(_within_levels(flow, values)).reshape(2, -1)
        known[i] = np.isclose(other.real, top.real[i], rtol=CRITERIA.same_rate, atol=0)
        swept = (flow.residual(y[i], take(varied, i)) < 0) & flow.populations & (y[i] == 0)
        top[i], known[i] = np.where(swept.all(1), -np.inf, top[i]), known[i] | swept.all(1)
    marginal = is_marginal(top[:, None], linear.fastest)[:, 0]
    return np.where(marginal, 0, np.where(known, top.real, np.nan)), marginal & (top.imag == 0)


def invasion_groups(jacobian: np.ndarray, absent: np.ndarray) -> list[np.ndarray]:
    """The absent states, in groups that can only invade together, such as stages of one species."""
    index = np.flatnonzero(absent)
    block = abs(jacobian[np.ix_(index, index)])
    reach = (block > CRITERIA.trace**0.5 * np.fmax.reduce(block, None, initial=0)) | np.eye(
        len(index), dtype=bool
    )
    for _ in range(len(index).bit_length()):
        reach = reach @ reach
    return [index[row] for row in np.unique(reach & reach.T, axis=0)[::-1]] if len(index) else []
