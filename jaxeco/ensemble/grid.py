"""The members of an ensemble, made a piece at a time from `vary=` and `samples=`."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import unknown
from jaxeco.ensemble.sampling import Sample
from jaxeco.ensemble.starts import Starts
from jaxeco.io.tables.columns import read_samples
from jaxeco.system import Model, check_values, is_traced, require_model, system_of
from jaxeco.system.model import formulas_of
from jaxeco.system.start_formulas import StartFormula

_CHECKED = 2**20  # members, whose starts are worked out from their formulas before any work


def require_concrete(model: Any, *values: Any) -> Model:
    """`model`, if it is one and neither it nor `values` is being traced."""
    require_model(model)
    if is_traced((model, values)):
        raise TypeError(
            "This call cannot run under jit, vmap or grad. Use jaxeco.solve, which can."
        )
    return model


def scattered(count: int, among: int) -> np.ndarray:
    """Up to `count` positions, the first included, in no pattern that a grid could share."""
    return np.unique((np.arange(count) * 0.6180339887498949 % 1 * among).astype(np.int64))


class Grid:
    """One dimension for each name in `vary`, then `sample`. Members are numbered in C order."""

    def __init__(
        self,
        model: Model,
        vary: Mapping[str, Any] | None,
        samples: Any,
        reserved: Iterable[str] = (),
    ) -> None:
        """`reserved` lists the names that the result needs for itself."""
        self.model = require_concrete(model, vary, samples)
        self.system = system_of(model)
        self.design = samples.design if isinstance(samples, Sample) else None
        if samples is not None and (
            isinstance(samples, xr.Dataset) or not isinstance(samples, Mapping)
        ):
            samples = read_samples(samples, model)
        self.vary, self.samples = _columns(model, "vary", vary), _columns(model, "samples", samples)
        if len({len(column) for column in self.samples.values()}) > 1:
            lengths = ", ".join(f"{k} has {len(v)}" for k, v in self.samples.items())
            raise ValueError(f"Columns of `samples` must be equally long, but {lengths}.")
        for name in self.vary.keys() & self.samples.keys():
            raise ValueError(f"{name!r} is in both `vary` and `samples`. Keep it in one.")
        self.names = (*self.vary, *self.samples)
        model._check_signs({**self.vary, **self.samples})
        self.reserve([*reserved, *["sample"] * bool(self.samples)])
        sizes = {name: len(values) for name, values in self.vary.items()}
        if self.samples:
            sizes["sample"] = len(next(iter(self.samples.values())))
        self.dims, self.shape = tuple(sizes), tuple(sizes.values())
        self.size = math.prod(self.shape)
        self.varied = tuple(i for i, name in enumerate(model.param_names) if name in self.names)
        if (schedule := system_of(model).schedule).parameters & set(self.names):
            ends = {
                name: values[[values.argmin(), values.argmax()]]
                for name, values in self.vary.items()
            }
            corners = dict(zip(ends, np.ix_(*ends.values(), np.zeros(1, int)), strict=False))
            schedule.check({**model.params, **corners, **self.samples})
        self.formulas = formulas_of(model, self.names)
        """Of the starts that follow the parameters."""
        for formula in self._changing:
            dims = self._dims_of(formula.parameters)
            counts = [int(_CHECKED ** (1 / len(dims))) if x in dims else 1 for x in self.dims]
            sides = [
                np.linspace(0, size - 1, min(size, count)).astype(int)
                for size, count in zip(self.shape, counts, strict=True)
            ]
            self._followed(formula, sides)

    @property
    def _changing(self) -> list[StartFormula]:
        """The formulas that differ between members."""
        return [x for x in self.formulas if self._dims_of(x.parameters)]

    def _columns_along(self, dim: str) -> Mapping[str, np.ndarray]:
        return {dim: self.vary[dim]} if dim in self.vary else self.samples

    def _dims_of(self, names: Sequence[str]) -> list[str]:
        return [dim for dim in self.dims if self._columns_along(dim).keys() & names]

    def _followed(self, formula: StartFormula, tile: Sequence[Any]) -> np.ndarray:
        """A start over a part of the grid, with length 1 along what it does not depend on."""
        params = dict(self.model.params)
        for i, (dim, side) in enumerate(zip(self.dims, tile, strict=True)):
            shape = [-1 if k == i else 1 for k in range(len(tile))]
            params |= {k: x[side].reshape(shape) for k, x in self._columns_along(dim).items()}
        return formula.checked(params, self.system)

    def reserve(self, names: Iterable[str]) -> None:
        """Refuse to vary what the result needs for itself."""
        for name in set(names).intersection(self.names):
            raise ValueError(
                f"Cannot vary {name!r}: the result has its own variable of that name. "
                "Rename it in the model."
            )

    @property
    def coords(self) -> dict[str, Any]:
        """Coordinates for an xarray result."""
        return {**self.vary, **{k: ("sample", v) for k, v in self.samples.items()}}

    def numbers(self, tile: tuple[slice, ...]) -> np.ndarray:
        """The members of a rectangular part of the grid, in C order."""
        index = np.zeros((), np.int64)
        for side, size in zip(tile, self.shape, strict=True):
            index = index[..., None] * size + np.arange(side.start, side.stop)
        return index.ravel()

    def alike_together(self, side: slice) -> np.ndarray | None:
        """An order of some samples in which neighbours are alike, if that is worth having.

        A block waits for its slowest member, and members that are alike take alike steps.
        """
        if not 0 < len(self.samples) <= 8 or side.stop - side.start < 256:
            return None
        count, key = len(self.samples), np.zeros(side.stop - side.start, np.uint16)
        bits = min(16 // count, 8)
        levels = np.arange(2**bits)  # along Morton's curve, which interleaves their bits
        spaced = sum((levels >> bit & 1) << (bit * count) for bit in range(bits))
        for shift, column in enumerate(self.samples.values()):
            values = column[side] / 2
            values -= values.min()
            values *= (2**bits - 0.5) / max(values.max(), 1e-300)
            key |= (np.asarray(spaced, np.uint16) << shift).take(values.astype(np.intp))
        return np.argsort(key, kind="stable")

    def starts(self, tile: Sequence[Any]) -> Starts:
        """The members of a part of the grid, in C order. Each side is a slice, or positions."""
        return self._starts(tile, self._changing)

    def _starts(self, tile: Sequence[Any], formulas: Sequence[StartFormula]) -> Starts:
        sides, rows, size = dict(zip(self.dims, tile, strict=True)), dict[str, Any](), 1
        shape: list[int] = []
        for dim in self.dims[::-1]:
            columns = self._columns_along(dim)
            rows |= {name: (own := x[sides[dim]], size) for name, x in columns.items()}
            size, shape = size * len(own), [len(own), *shape]
        for formula in formulas:  # a row covers the dimensions from its first to its last
            axes = [self.dims.index(dim) for dim in self._dims_of(formula.parameters)]
            covered = [n if axes[0] <= i <= axes[-1] else 1 for i, n in enumerate(shape)]
            row = np.broadcast_to(self._followed(formula, tile), covered).ravel()
            rows[formula.state] = row, math.prod(shape[axes[-1] + 1 :])
        fixed = {name: (np.reshape(x, 1), 1) for name, x in self.model.states.items()}
        names = [*fixed, *(self.model.param_names[i] for i in self.varied)]
        values, strides = zip(*map((fixed | rows).__getitem__, names), strict=True)
        return Starts(len(fixed), values, strides, size)

    def members(self, index: np.ndarray) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """Starts `(state, member)` and the values of each varied parameter, for some members."""
        y0, varied = self._starts([slice(None)] * len(self.dims), ()).at(index)
        own = {self.model.param_names[i]: x for i, x in zip(self.varied, varied, strict=True)}
        for formula in self._changing:
            start = formula.checked({**self.model.params, **own}, self.system)
            y0[self.model.state_names.index(formula.state)] = start
        return y0, varied


def _columns(model: Model, argument: str, given: Any) -> dict[str, np.ndarray]:
    if given is None:
        return {}
    if not hasattr(given, "keys"):
        raise TypeError(f'`{argument}` maps names to values, as in {{"K": np.linspace(1, 5, 50)}}.')
    known, columns = {**model.states, **model.params}, {}
    for name in given:
        if name not in known:
            raise ValueError(f"In `{argument}`: " + unknown("state or parameter", name, known))
        if np.ndim(known[name]):
            raise ValueError(
                f"{name} is an array, and only numbers can be varied. "
                "Make the entry or factor that you want to vary a parameter of its own."
            )
        values = check_values(name, given[name], system_of(model).is_population(name))
        if np.ndim(values) != 1 or not len(values):
            raise ValueError(
                f"`{argument}` needs a non-empty list of values for {name}, not shape "
                f"{np.shape(values)}. For a single value, use model.replace({name}=...)."
            )
        columns[name] = values.copy()
    return columns
