"""`takagi_sugeno`: a model as an exact blend of linear ones, by sector nonlinearity."""

import functools
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco._docstrings import documented
from jaxeco._messages import JaxecoWarning, listed
from jaxeco.criteria import CRITERIA
from jaxeco.ensemble.backend.devices import on_host
from jaxeco.ensemble.grid import require_concrete
from jaxeco.fuzzy.forms import Form, Matrix, Premise, read_form
from jaxeco.fuzzy.premises import POINTS, Range, premise_range, probes, rates_at, spot
from jaxeco.system import Model, system_of
from jaxeco.system.system import Parameters

_MOST_NUMBERS = 2**24  # in all the rule matrices together


def _corners(bounds: Any) -> np.ndarray:
    """The premises' values `(rule, premise)`. The first is the slowest to go from low to high."""
    bounds = np.reshape(bounds, (-1, 2))
    high = np.arange(2 ** len(bounds))[:, None] >> np.arange(len(bounds))[::-1] & 1
    return np.where(high, bounds[:, 1], bounds[:, 0])


def _is_constant(low: float, high: float) -> bool:
    return high - low <= 1e-13 * max(abs(low), abs(high))


def _memberships(z: Any, bounds: Any) -> list[tuple[Any, Any]]:
    return [
        (1 + 0 * x, 0 * x) if _is_constant(lo, hi) else ((hi - x) / (hi - lo), (x - lo) / (hi - lo))
        for x, (lo, hi) in zip(z, bounds, strict=True)
    ]


@dataclass(frozen=True)
class _Blend:
    """The rules' rates, weighted by products of memberships. Equal ones share compiled code."""

    premises: tuple[Premise, ...]
    matrix: Matrix
    bounds: tuple[tuple[float, float], ...]

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        z = [premise(t, y, p)[0] for premise in self.premises]
        corners: Any = _corners(self.bounds)
        # A constant has no membership that could follow it when a parameter is replaced.
        if any(constant := [_is_constant(*ends) for ends in self.bounds]):
            corners = jnp.where(np.array(constant), jnp.stack(z), corners)
        blend = jax.vmap(self.matrix, (0, None))(corners.astype(y.dtype), p)
        for low, high in _memberships(z, self.bounds):
            blend = low * blend[: len(blend) // 2] + high * blend[len(blend) // 2 :]
        return blend[0] @ y


@functools.partial(jax.jit, static_argnums=0)
def _matrix_kernel(matrix: Matrix, z: Array, params: dict[str, Any]) -> Array:
    return jax.vmap(lambda row: matrix(row, Parameters(params)))(z)


def _in_pieces(kernel: Any, rows: np.ndarray) -> np.ndarray:
    """Apply a kernel to any number of rows, at the one size for which it is compiled."""
    padded = np.pad(rows, ((0, -len(rows) % POINTS), (0, 0)))
    with jax.enable_x64(True), on_host():
        pieces = [np.asarray(kernel(padded[i : i + POINTS])) for i in range(0, len(rows), POINTS)]
    return np.concatenate(pieces)[: len(rows)]


def _matrices(model: Model, matrix: Matrix, z: np.ndarray) -> np.ndarray:
    return _in_pieces(lambda rows: _matrix_kernel(matrix, rows, dict(model.params)), z)


def _as_model(model: Model, function: Any, name: str, **about: Any) -> Model:
    values: Any = {"states": model.states, "params": model.params, "signed": model.signed}
    return Model(function, name=name, **values, **about)


def _premise_values(model: Model, form: Form, points: np.ndarray) -> np.ndarray:
    z = np.empty((len(points), len(form.premises)))
    for column, premise in zip(z.T, form.premises, strict=True):
        kernel = functools.partial(rates_at, _as_model(model, premise, premise.name))
        column[:] = _in_pieces(kernel, points)[:, 0]
    return z


@dataclass(frozen=True, eq=False, repr=False)
class TakagiSugeno:
    """A model as a blend of linear rules. Make one with `jaxeco.takagi_sugeno`."""

    original: Model
    """The model that was rewritten."""
    rules: np.ndarray
    """The matrices `(rule, state, state)`, one for each row of `corners`."""
    _form: Form
    _ranges: tuple[Range, ...]

    def _by_premise(self, field: str) -> dict[str, Any]:
        return dict(zip(self.premise_names, (getattr(r, field) for r in self._ranges), strict=True))

    @property
    def premise_names(self) -> tuple[str, ...]:
        """Names of the premises, in order."""
        return tuple(premise.name for premise in self._form.premises)

    @property
    def box(self) -> dict[str, tuple[float, float]]:
        """Each state's range."""
        ends = map(tuple, self._form.box.tolist())
        return dict(zip(self.original.state_names, ends, strict=True))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each premise's `(low, high)`, from which the rules and memberships are made."""
        return self._by_premise("bounds")

    @property
    def reached(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value that each premise was seen to take in the box."""
        return self._by_premise("reached")

    @property
    def method(self) -> dict[str, str]:
        """Where each premise's bounds came from: `interval` arithmetic, a `search`, or `given`."""
        return self._by_premise("method")

    @property
    def validity(self) -> dict[str, str]:
        """Whether each premise's bounds hold in the box: `proved`, `unproved` or `too-narrow`."""
        return self._by_premise("validity")

    @property
    def corners(self) -> np.ndarray:
        """The premises' values `(rule, premise)`, from all low to all high."""
        return _corners(list(self.bounds.values()))

    @functools.cached_property
    def model(self) -> Model:
        """The blended system, with the original's states and parameters."""
        blend = _Blend(self._form.premises, self._form.matrix, tuple(self.bounds.values()))
        return _as_model(self.original, blend, f"{self.original.name} ({len(self.rules)} rules)")

    def premises(self, y: Any) -> np.ndarray:
        """The premises `(..., premise)` at states `(..., state)`."""
        y, names = np.asarray(y, float), self.original.state_names
        if y.shape[-1:] != (len(names),) or not y.size:
            raise ValueError(
                f"The last axis must hold {listed(names)}, but the shape is {y.shape}."
            )
        z = _premise_values(self.original, self._form, y.reshape(-1, len(names)))
        return z.reshape(*y.shape[:-1], len(self._ranges))

    def memberships(self, y: Any) -> np.ndarray:
        """How far each premise is low, and how far high: `(..., premise, 2)`."""
        z = self.premises(y)
        pairs = _memberships(np.moveaxis(z, -1, 0), self.bounds.values())
        return np.moveaxis(np.reshape(pairs, (len(pairs), 2, *z.shape[:-1])), (0, 1), (-2, -1))

    def weights(self, y: Any) -> np.ndarray:
        """Each rule's share `(..., rule)`: the product of its memberships."""
        memberships = self.memberships(y)
        weights = np.ones((*memberships.shape[:-2], 1))
        for pair in np.moveaxis(memberships, -2, 0):
            weights = (weights[..., None] * pair[..., None, :]).reshape(*pair.shape[:-1], -1)
        return weights

    @property
    def advice(self) -> str:
        """What is doubtful about the bounds; empty if all are proved."""
        notes = [r.note for r in self._ranges if r.note]
        if "too-narrow" in self.validity.values():
            notes.append(
                "So memberships leave [0, 1] inside the box, and nothing can be certified. "
                "Leave those bounds out, and true ones will be found."
            )
        return " ".join(notes)

    def __repr__(self) -> str:
        lines = [
            f"\n  {k}: {r.bounds[0]:.6g} to {r.bounds[1]:.6g} ({r.method}, {r.validity})"
            for k, r in zip(self.premise_names, self._ranges, strict=True)
        ]
        return f"TakagiSugeno({self.original.name!r}, {len(self.rules)} rules)" + "".join(lines)


def _check_field(model: Model, form: Form) -> None:
    """Refuse a matrix whose product with the state is not the model's rates."""
    points = probes(form.box)
    rates = np.asarray(rates_at(model, points))
    matrices = _matrices(model, form.matrix, _premise_values(model, form, points))
    for what, values in (("model's rates are", rates), ("matrix is", matrices)):
        if (bad := ~np.isfinite(values).reshape(len(points), -1).all(1)).any():
            raise ValueError(
                f"The {what} not finite at {spot(model, points[bad][0])}. Choose a smaller box."
            )
    product = np.einsum("kij,kj->ki", matrices, points)
    # Terms may cancel within an entry, so rounding is also judged by the largest in the box.
    scale = np.einsum("kij,kj->ki", abs(matrices) + abs(matrices[-1]), abs(points))
    allowed = CRITERIA.exact_form * scale + 1e-14 * scale.max(0)
    allowed[np.ix_(~points.any(1), system_of(model).populations)] = 0  # no inflow is too small
    if (wrong := abs(product - rates) > allowed).any():
        k, i = np.argwhere(wrong)[0]
        remedy = f"Correct row {i + 1} of the matrix, or its premises."
        if wrong[-1].any() and not points[-1].any():
            k, i = -1, wrong[-1].argmax()
            remedy = (
                "The origin must be at rest: write the model in departures from an equilibrium."
            )
        raise ValueError(
            f"The matrix does not reproduce the model: at {spot(model, points[k])} it gives "
            f"{model.state_names[i]}' = {product[k, i]:.12g}, and the model {rates[k, i]:.12g}. "
            + remedy
        )


def _check_affine(model: Model, form: Form, ranges: tuple[Range, ...]) -> None:
    """Refuse a matrix that does not lie on the straight line between a premise's two ends."""
    ends = np.array([(min(*r.bounds, *r.reached), max(*r.bounds, *r.reached)) for r in ranges])
    z = probes(ends)
    inside = _matrices(model, form.matrix, z)
    for j, (premise, (low, high)) in enumerate(zip(form.premises, ends, strict=True)):
        if _is_constant(low, high):
            continue
        own, share = np.arange(len(ends)) == j, (z[:, j, None, None] - low) / (high - low)
        a, b = (_matrices(model, form.matrix, np.where(own, end, z)) for end in (low, high))
        with np.errstate(invalid="ignore"):
            error = abs(a + share * (b - a) - inside).max(0)
        good = np.isfinite(error) & (error <= CRITERIA.exact_form * abs(inside).max(0))
        if not good.all():
            row, column = np.argwhere(~good)[0] + 1
            raise ValueError(
                f"Row {row}, column {column} of the matrix is not affine in {premise.name}, so a "
                "blend of its two ends would not be exact. Make the nonlinear term a premise."
            )


@documented
def takagi_sugeno(
    model: Model,
    premises: Any = None,
    matrix: Any = None,
    box: Mapping[str, Any] | None = None,
    *,
    bounds: Mapping[str, Any] | str | None = None,
    form: str | os.PathLike[str] | None = None,
) -> TakagiSugeno:
    """Write `y' = D(z) y` as a blend of the 2^p matrices at the ends of its p premises `z`.

    Args:
        premises: By name, text or functions `(t, y, p)` of the state.
        matrix: Rows of numbers, text in the premises and parameters, or functions `(z, p)`; or one
            such function for the whole. It must be affine in each premise.
        box: Each state's `(low, high)`.
        bounds: `(low, high)` for any of the premises, or the name of a set of them in `form`. The
            others are found. Bounds that are too narrow, or are not proved, get a warning.
        form: A TOML file or a catalogue name that supplies whatever is not given. A catalogue
            model's own form is the default.

    Returns:
        The fuzzy form, with its rules and bounds, for `impulsive_certificate`.

    Examples:
        >>> import jaxeco as je
        >>> logistic = je.Model.from_equations({"N": "N*(1 - N/4)"}, states={"N": 1})
        >>> je.takagi_sugeno(logistic, {"z": "N/4"}, [["1 - z"]], {"N": (0, 6)})
        TakagiSugeno('model', 2 rules)
          z: 0 to 1.5 (interval, proved)

    References:
        Tanaka and Wang, *Fuzzy control systems design and analysis*, for the sector nonlinearity.
    """
    require_concrete(model)
    if system_of(model).discrete:
        raise ValueError("Fuzzy forms are for differential equations. Use scan or basins on a map.")
    if system_of(model).declared:
        raise ValueError("A Takagi-Sugeno model takes no array of states. Give each state a name.")
    with jax.enable_x64(True), on_host():
        if system_of(model).trace(float).uses_time or model.pulses:
            raise ValueError(
                "A Takagi-Sugeno model needs equations without t or pulses. Pass the unforced "
                "model, and describe its pulses to impulsive_certificate."
            )
        read = read_form(model, premises, matrix, box, bounds, form)
        count, n = len(read.premises), len(model.state_names)
        if 2**count * n * n > _MOST_NUMBERS:
            raise ValueError(
                f"{count} premises make {2**count:,} rules of {n} by {n}, which is too many to "
                "hold. Merge premises that enter the matrix together, such as a sum in one entry."
            )
        alone = [_as_model(model, premise, premise.name) for premise in read.premises]
        for one in alone:
            if system_of(one).trace(float).uses_time:
                raise ValueError(f"The premise {one.name} depends on t. Use only the states.")
        ranges = tuple(premise_range(one, read.box, read.bounds.get(one.name)) for one in alone)
        _check_field(model, read)
        if ranges:
            _check_affine(model, read, ranges)
        rules = _matrices(model, read.matrix, _corners([r.bounds for r in ranges]))
    if not np.isfinite(rules).all():
        raise ValueError("The matrix is not finite at the premises' bounds. Give narrower ones.")
    rules.flags.writeable = False
    fuzzy = TakagiSugeno(model, rules, read, ranges)
    if fuzzy.advice:
        warnings.warn(fuzzy.advice, JaxecoWarning, stacklevel=2)
    return fuzzy
