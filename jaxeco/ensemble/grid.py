"""The members of an ensemble, made a piece at a time from `vary=` and `samples=`."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco._sequences import weyl_sequence
from jaxeco.ensemble.sampling import Sample
from jaxeco.ensemble.starts import Starts
from jaxeco.io.tables.columns import read_samples
from jaxeco.system import Model, arrays, check_values, is_traced, require_model, system_of
from jaxeco.system.numbers import formulas_of, start_of, with_numbers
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
    return np.unique((weyl_sequence(count, 0) * among).astype(np.int64))


class Grid:
    """One dimension for each name in `vary`, then `sample`. Members are numbered in C order.

    Every column holds numbers. A varied entry of an array is a parameter of this grid's `model`.
    The column of a sampled array of parameters counts the samples, which are stacked in `params`.
    """

    def __init__(
        self,
        model: Model,
        vary: Mapping[str, Any] | None,
        samples: Any,
        reserved: Iterable[str] = (),
    ) -> None:
        """`reserved` lists the names that the result needs for itself."""
        require_concrete(model, vary, samples)
        self.design = samples.design if isinstance(samples, Sample) else None
        if samples is not None and (
            isinstance(samples, xr.Dataset) or not isinstance(samples, Mapping)
        ):
            samples = read_samples(samples, model)
        self.vary, self.drawn = _columns(model, "vary", vary), _columns(model, "samples", samples)
        """`drawn` holds the samples as they were given."""
        if len({len(column) for column in self.drawn.values()}) > 1:
            lengths = listed(f"{k} has {len(v)}" for k, v in self.drawn.items())
            raise ValueError(f"Columns of `samples` must be equally long, but {lengths}.")
        self.samples = _as_numbers(model, self.drawn)
        for name in self.vary.keys() & self.samples.keys():
            raise ValueError(f"{name!r} is in both `vary` and `samples`. Keep it in one.")
        self.names = (*self.vary, *self.samples)
        self.model = model = with_numbers(model, self.names)
        self.system = system_of(model)
        stacked = {k: x for k, x in self.drawn.items() if x.ndim > 1 and k in model.params}
        for name, index in map(arrays.split, model.param_names):
            if index and name in stacked and (label := arrays.label(name, index)) not in self.names:
                self.samples[label], self.names = (
                    np.moveaxis(stacked[name], 0, -1)[index],
                    (*self.names, label),
                )
        self.params = [*{**model.params, **stacked}.values()]
        model._check_signs({**self.vary, **self.samples})
        self.reserved: set[str] = set()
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
        for formula in self.formulas:
            for name in stacked.keys() & formula.arrays:
                raise ValueError(
                    f"The start of {formula.state} is a formula in {name}, so {name} cannot be "
                    "sampled alone. Sample that start too."
                )
        for formula in self._changing:
            dims = self._dims_of(formula.parameters)
            counts = [int(_CHECKED ** (1 / len(dims))) if x in dims else 1 for x in self.dims]
            sides = [
                np.linspace(0, size - 1, min(size, count)).astype(int)
                for size, count in zip(self.shape, counts, strict=True)
            ]
            self._followed(formula, sides)

    @functools.cached_property
    def _start(self) -> np.ndarray:
        return start_of(self.model)[:, None]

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
        self.reserved.update(names := list(names))
        for name in set(names).intersection([*self.vary, *self.drawn]):
            raise ValueError(
                f"Cannot vary {name!r}: the result has its own variable of that name. "
                "Rename it in the model."
            )

    @property
    def coords(self) -> dict[str, Any]:
        """Coordinates for an xarray result."""
        axes = {k: ("sample", *arrays.axes(k, x.ndim - 1)) for k, x in self.drawn.items()}
        return {**self.vary, **{k: (axes[k], x) for k, x in self.drawn.items()}}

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

    def starts(self, tile: Sequence[slice]) -> Starts:
        """The members of a part of the grid, in C order."""
        return self._starts(tile, self._changing)

    def _starts(self, tile: Sequence[slice], formulas: Sequence[StartFormula]) -> Starts:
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
        fixed = {k: (x, 1) for k, x in zip(self.model.state_names, self._start, strict=True)}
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
    system, columns = system_of(model), {}
    shapes = system.shapes
    for text in given:
        name, index = arrays.resolved(text, shapes, "state or parameter", argument)
        if (shape := () if index else shapes[name]) and argument == "vary":
            raise ValueError(
                f"{name} is an array, and only numbers can be varied. Vary an entry, such as "
                f"{arrays.labels(name, shape)[0]}, or give whole arrays in `samples`."
            )
        if (name := arrays.label(name, index)) in columns:
            raise ValueError(f"{name} is in `{argument}` twice. Keep one.")
        values = check_values(name, given[text], system.is_population(name))
        if np.shape(values)[1:] != shape or not np.ndim(values) or not len(values):
            each = f"arrays of shape {shape}" if shape else "values"
            raise ValueError(
                f"`{argument}` needs a non-empty list of {each} for {name}, not shape "
                f"{np.shape(values)}. For a single value, use model.replace({name}=...)."
            )
        columns[name] = values.copy()
    return columns


def _as_numbers(model: Model, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A column for each entry of sampled starts, and the number of each sampled parameter."""
    system, columns = system_of(model), dict[str, np.ndarray]()
    for name, values in drawn.items():
        own = {name: values}
        if values.ndim > 1 and name in model.params:
            own = {name: np.arange(len(values), dtype=float)}
        elif values.ndim > 1:
            rows = values.reshape(len(values), -1).T.copy()
            own = dict(zip(arrays.labels(name, values.shape[1:]), rows, strict=True))
            for label in np.array([*own])[(rows < 0).any(1)].tolist():
                check_values(label, own[label], system.is_population(label))
        for label in own.keys() & columns.keys():
            raise ValueError(f"{label} is in `samples` twice, alone and in its array. Keep one.")
        columns |= own
    return columns
