"""The next-generation matrix at a disease-free state: its conditions, its spectral radius, and
the derivatives of that.

With new infections F and other transitions V, R0 is the largest R with `F v = R V v`. If w is the
left vector, then `dR = w (dF - R dV) v / (w V v)`. Kernels have members along the last axis, and
the linear algebra on the host along the first.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxeco import _linalg
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.engine import Engine
from jaxeco.inference.compartments import Infections
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.status import Flag
from jaxeco.system import scales


class Condition(Flag):
    """The codes of a result's `condition`: the first of the method's conditions that fails."""

    MET = 0
    NO_EQUILIBRIUM = 1
    NOT_DISEASE_FREE = 2
    NO_DERIVATIVE = 3
    UNSTABLE = 4
    NEGATIVE_INFECTION = 5
    NEGATIVE_TRANSITION = 6
    NO_EXIT = 7


class Linear(NamedTuple):
    """The rates and the new infections at some states, and their Jacobians as seen from inside,
    which are NaN where they have no limit."""

    rates: Any
    terms: Any
    infections: Any
    jacobian: Any
    slopes: Any


def _fields(static: Any, params: Any, varied: Any) -> list[VectorField]:
    """The model, and its new infections."""
    config, infections = static
    new = dataclasses.replace(config, system=config.system.with_law(infections))
    return [VectorField.of_block(x, params, varied) for x in (config, new)]


def _linear_kernel(static: Any, block: Any, shared: Any) -> Linear:
    (y, varied), (params, scale) = block, shared
    fields, n = _fields(static, params, varied), len(y)

    def both(y: Any) -> Any:
        return jnp.concatenate([field.autonomous(y) for field in fields])

    traces = (0, CRITERIA.trace, CRITERIA.trace**0.5 * (1 + np.arange(n)))
    places = jnp.stack([jnp.where(y == 0, (x * scale)[:, None], y) for x in traces])
    values, (_, exact, other) = lax.map(lambda y: _linalg.with_jacobian(both, y), places)
    agrees = abs(exact - other) <= CRITERIA.same_jacobian * abs(exact)
    vanishes = abs(exact) < CRITERIA.same_jacobian * abs(other) + CRITERIA.trace**0.75
    slopes = jnp.where(vanishes, 0, jnp.where(agrees, exact, jnp.nan))
    terms = fields[0].terms(jnp.zeros_like(y[0]), y)
    return Linear(values[0, :n], terms, values[0, n:], slopes[:n], slopes[n:])


def _gradient_kernel(static: Any, block: Any, shared: Any) -> Any:
    (y, along, weights, varied), (params, scale) = block, shared
    shapes = static[0].system.param_shapes
    numbers = tuple(i for i, shape in enumerate(shapes) if not shape)
    fields = [x.with_own(numbers, y.shape[1]) for x in _fields(static, params, varied)]

    def total(y: Any, values: list[Any]) -> Any:
        own = dict(zip(numbers, values, strict=True))
        params = [own.get(i, x) for i, x in enumerate(fields[0].params)]
        (rates, _), changes = jax.jvp(
            lambda y: [field.plain(jnp.zeros_like(y[0]), y, params) for field in fields],
            (y,),
            (along,),
        )
        return (weights * jnp.stack([rates, *changes])).sum()

    inside = jnp.where(y == 0, CRITERIA.trace * scale[:, None], y)
    by_state, by_value = jax.grad(total, (0, 1))(inside, [fields[0].params[i] for i in numbers])
    return (jnp.stack([*by_state, *by_value]),)


@dataclasses.dataclass(frozen=True)
class Split:
    """A model whose new infections are known."""

    engine: Engine
    infections: Infections

    def _evaluate(self, kernel: Any, *block: Any) -> Any:
        engine = self.engine
        static: tuple[Configuration, Infections] = engine.config, self.infections
        return engine.evaluate(kernel, block, (engine.params, engine.sizes), static)

    def linearise(self, y: np.ndarray, varied: tuple[np.ndarray, ...]) -> Linear:
        """At `y (state, member)`."""
        return self._evaluate(_linear_kernel, y, varied)

    def gradient(
        self, y: np.ndarray, varied: Any, along: np.ndarray, *weights: Any
    ) -> list[np.ndarray]:
        """By the states, and by the parameters that are numbers, of a weighted sum of the rates,
        their change `along` a direction, and the change of the new infections along it."""
        stacked = np.stack([np.broadcast_to(x, y.shape) for x in weights])
        return np.split(self._evaluate(_gradient_kernel, y, along, stacked, varied)[0], [len(y)])


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Of `(row, column, member)`, without pivoting, which loses no sign of an M-matrix."""
    a = matrices.copy()
    for k in range(len(a)):
        column = a[:, k].copy()
        a[:, k], a[k, k] = 0, 1
        a[k] /= column[k]
        column[k] = 0
        a -= column[:, None] * a[k]
    return a


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("ijm,jm->im", matrices, vectors)


class Generation(NamedTuple):
    """Members lie along the last axis. The vectors have an entry for each state."""

    condition: np.ndarray
    number: np.ndarray
    left: np.ndarray
    right: np.ndarray
    """Scaled so that `w V v` is 1. NaN if the largest eigenvalue is repeated."""


def next_generation(at: Linear, infected: np.ndarray, targets: np.ndarray) -> Generation:
    """From the linearisation at disease-free states."""
    block, own = np.ix_(infected, infected), targets[infected]
    new, jacobian = at.slopes[block], at.jacobian[block]
    moves = new - jacobian
    moves[abs(moves) <= 10 * CRITERIA.rounding * abs(new)] = 0
    times, diagonal = _inverses(moves), np.eye(len(new), dtype=bool)
    visits = times[diagonal] * moves[diagonal]
    outside = np.ix_(infected, ~infected)
    leaks = (abs(at.rates) > CRITERIA.rounding * at.terms) | (abs(at.infections) > 0)
    reads = (abs(at.jacobian[outside]) > 0) | (abs(at.slopes[outside]) > 0)
    failures = {
        Condition.NOT_DISEASE_FREE: leaks[infected].any(0) | reads.any((0, 1)),
        Condition.NO_DERIVATIVE: ~np.isfinite(moves).all((0, 1)),
        Condition.NEGATIVE_INFECTION: (new < 0).any((0, 1)),
        Condition.NEGATIVE_TRANSITION: (moves[~diagonal] > 0).any(0),
        Condition.NO_EXIT: ~(times >= 0).all((0, 1)) | ~(visits < 1 / CRITERIA.conserved).all(0),
    }
    condition = np.select(list(failures.values()), list(failures)).astype(np.int8)
    wide = np.where(condition, 0, np.einsum("ijm,jkm->ikm", new[own], times))
    matrix = wide[:, own].transpose(2, 0, 1)
    values = matrix[:, 0] if own.sum() == 1 else _linalg.eigenvalues(matrix)
    number = values.real.max(1).clip(0)
    simple = (abs(values - number[:, None]) <= CRITERIA.same_root * number[:, None]).sum(1) == 1
    # Just beyond the largest eigenvalue, the resolvent is nearly the product of its two vectors.
    resolvent = _inverses(np.eye(own.sum())[..., None] * (1 + 1e-11) - wide[:, own] / number)
    cases = _times(resolvent, resolvent.sum(1))
    worth = _times(resolvent.swapaxes(0, 1), resolvent.sum(0))
    left, right = np.zeros((2, *at.rates.shape))
    left[infected] = _times(wide.swapaxes(0, 1), worth / worth.sum(0))
    right[infected] = _times(times[:, own], cases / cases.sum(0))
    size = (left[targets] * cases / cases.sum(0)).sum(0)
    return Generation(condition, number, left / np.where(simple, size, np.nan), right)


class Rest(NamedTuple):
    """The linear motion of the uninfected states about their equilibria, which may lie in a
    continuum. Matrices are `(state, state, member)`."""

    stable: np.ndarray
    """Whether it attracts, but for moves along the continuum."""
    projector: np.ndarray
    """Where a displacement ends up."""
    inverse: np.ndarray
    """The group inverse of the Jacobian."""

    @classmethod
    def of(cls, at: Linear, y: np.ndarray, scale: np.ndarray, healthy: np.ndarray) -> "Rest":
        n, block = int(healthy.sum()), np.ix_(healthy, healthy)
        unit = np.where(y == 0, scale[:, None], abs(y))[healthy].T
        jacobian = at.jacobian[block].transpose(2, 0, 1) * unit[:, None] / unit[..., None]
        finite = np.isfinite(jacobian).all((1, 2))
        jacobian[~finite] = 0
        rows = scales.or_one(abs(jacobian).sum(2) + np.nan_to_num(at.terms[healthy].T / unit))
        balanced, still = jacobian / rows[..., None], ~jacobian.any((1, 2))
        projector = np.eye(n) * still[:, None, None]
        # With rows that sum to 1 at most, a determinant that is not small spares the SVD.
        flat = np.flatnonzero((abs(np.linalg.det(balanced)) < CRITERIA.balanced * n) & ~still)
        if len(flat):
            u, values, vt = np.linalg.svd(balanced[flat])
            null = values < CRITERIA.balanced
            left, right = u.mT / rows[flat, None] * null[..., None], vt.mT * null[:, None]
            left /= scales.or_one(abs(left).max(2, keepdims=True))
            pairs = _pivoted_inverses(_linalg.restrict(left @ right, null, 1.0))
            projector[flat] = right @ pairs @ left
        rate = scales.or_one(abs(np.einsum("mii->mi", jacobian)).max(1, initial=0))[:, None, None]
        shifted = jacobian - rate * projector
        values = _linalg.eigenvalues(shifted)
        stable = (values.real < -CRITERIA.zero_real_part * abs(values.imag)).all(1)
        found = np.zeros((2, len(y), *y.shape))
        for whole, part in zip(
            found, (projector, _pivoted_inverses(shifted) + projector / rate), strict=True
        ):
            whole[block] = (part * unit[..., None] / unit[:, None]).transpose(1, 2, 0)
        return cls(stable & finite, *found)

    def limit(self, y: np.ndarray, rates: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Where linear motion leads from `y`, which has these `rates`."""
        end = y - _times(self.inverse, rates)
        size = np.where(y == 0, scale[:, None], abs(y)) + _times(abs(self.inverse), abs(rates))
        return np.where(abs(end) < CRITERIA.conserved * size, 0, end)


def _pivoted_inverses(matrices: np.ndarray) -> np.ndarray:
    """Of `(member, row, column)`; NaN for those that have none."""
    out = np.full(matrices.shape, np.nan)
    regular = np.isfinite(matrices).all((1, 2)) & (np.linalg.slogdet(matrices)[0] != 0)
    out[regular] = np.linalg.inv(matrices[regular])
    return out


def derivatives(
    split: Split, start: np.ndarray, y: np.ndarray, varied: Any, found: Generation, rest: Rest
) -> tuple[np.ndarray, np.ndarray]:
    """Of R0 by the parameters that are numbers, and by the `start` that leads to `y`.

    By the implicit function theorem, `y` moves by `-J# df`, for the group inverse J#. Along a
    continuum it also moves by `P (d start - dJ J# (start - y))`, for the projector P, if linear
    totals fix its place there. A derivative is NaN if they do not, or if it would end them.
    """
    w, number = found.left, found.number
    by_state, direct = split.gradient(y, varied, found.right, 0, number * w, (1 - number) * w)
    healthy = np.asarray(rest.projector.any(1) | rest.inverse.any(1))
    by_state = np.where(healthy, by_state, 0)
    costate, by_start = (_times(x.swapaxes(0, 1), by_state) for x in (rest.inverse, rest.projector))
    way = _times(rest.inverse, start - y)
    total = direct - split.gradient(y, varied, way, costate, by_start, 0)[1]
    # Where R0 is the same all along the continuum, what is left is rounding.
    matters = (abs(by_start) * (abs(y) + abs(start))).sum(0) > CRITERIA.balanced * number
    if matters.any():
        at = split.linearise(start, varied)
        noise = CRITERIA.root * (abs(by_start) * at.terms).sum(0) + CRITERIA.trace**0.5
        jacobian = np.where(healthy & healthy[:, None], at.jacobian, 0)
        bends = abs(_times(jacobian.swapaxes(0, 1), by_start)) > CRITERIA.root * _times(
            abs(jacobian).swapaxes(0, 1), abs(by_start)
        )
        curved = (abs((by_start * at.rates).sum(0)) > noise) | bends.any(0)
        leak = split.gradient(y, varied, 0 * y, by_start, 0, 0)[1]
        values = scalar_params(split.engine, varied, y.shape[1])
        total[matters & (curved | (abs(leak * values) > noise))] = np.nan
    return total, by_start


def scalar_params(engine: Engine, varied: Any, members: int) -> np.ndarray:
    """`(parameter, member)`: the values of those that are numbers."""
    params = VectorField.of_block(engine.config, engine.params, varied).params
    shapes = engine.system.param_shapes
    rows = [np.broadcast_to(x, members) for x, s in zip(params, shapes, strict=True) if not s]
    return np.reshape(rows, (len(rows), members))
