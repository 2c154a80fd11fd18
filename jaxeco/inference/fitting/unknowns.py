"""The numbers that a fit estimates, and the coordinates in which it moves them."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxeco._messages import listed, unknown
from jaxeco.inference.fitting.observations import Observations
from jaxeco.system import Model, arrays, check_values, scales, system_of
from jaxeco.system.numbers import formulas_of, numbers_of, with_numbers


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """Coordinates `x (row, unknown)` are values over their guess: the logarithm of that for those
    that must stay positive, and otherwise its inverse hyperbolic sine, which can change sign."""

    names: list[str]
    """Of the model's numbers that are free."""
    index: np.ndarray
    """`(dataset, name)`: which unknown each is."""
    labels: list[str]
    guess: np.ndarray
    limits: np.ndarray
    """`(2, unknown)`."""
    conditions: list[dict[str, float]]
    """The values that each data set is known to have."""

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def logs(self) -> np.ndarray:
        return (self.limits[0] >= 0) & (self.guess > 0)

    @property
    def edges(self) -> np.ndarray:
        """The `limits` as coordinates."""
        return self.coordinates(self.limits)

    def values(self, x: np.ndarray) -> np.ndarray:
        ratio = np.where(self.logs, np.exp(x), np.sinh(x))
        return (scales.or_one(abs(self.guess)) * ratio).clip(*self.limits)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Of the `values`, by `x`."""
        return scales.or_one(abs(self.guess)) * np.where(self.logs, np.exp(x), np.cosh(x))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        ratio = values / scales.or_one(abs(self.guess))
        return np.where(self.logs, np.log(ratio), np.arcsinh(ratio))

    def of_dataset(self, x: np.ndarray, dataset: int) -> dict[str, np.ndarray]:
        """The values `(row,)` in which a data set departs from the model."""
        known = {k: np.full(len(x), v) for k, v in self.conditions[dataset].items()}
        return known | dict(zip(self.names, self.values(x).T[self.index[dataset]], strict=True))

    def listed(self, chosen: np.ndarray) -> str:
        return listed(np.array(self.labels)[chosen])


def _limits(model: Model, names: list[str], guess: np.ndarray, bounds: Any) -> np.ndarray:
    """`(2, name)`. With no bounds given, a population or a positive parameter stays positive."""
    positive = [
        system_of(model).is_population(k) or (k in model.params and v > 0)
        for k, v in zip(names, guess, strict=True)
    ]
    limits = np.array([np.where(positive, 0, -np.inf), np.full(len(names), np.inf)])
    shapes = system_of(model).shapes
    for name, pair in arrays.by_label(bounds or {}, shapes, "free name", "bounds").items():
        if name not in names:
            raise ValueError("In `bounds`: " + unknown("free name", name, names))
        if np.shape(pair) != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"The bounds of {name} must be (low, high), with low below high.")
        i = names.index(name)
        limits[:, i] = max(pair[0], 0) if system_of(model).is_population(name) else pair[0], pair[1]
    return limits


def _conditions(
    model: Model, names: list[str], datasets: list[str], given: Any, by: str | None
) -> list[dict[str, float]]:
    system, found = system_of(model), {name: dict[str, float]() for name in datasets}
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise TypeError('`conditions` gives values by data set, as in {"warm": {"T": 25}}.')
    if by in model.params and by not in names and not given:
        given = {name: {by: name.rpartition(", ")[2]} for name in datasets}
    for dataset, values in given.items():
        if str(dataset) not in found:
            raise ValueError("In `conditions`: " + unknown("data set", dataset, datasets))
        for name, value in arrays.by_label(values, system.shapes, "name", "conditions").items():
            if name in names:
                raise ValueError(f"{name} is both free and in `conditions`. Keep it in one.")
            try:
                number = float(value)
            except (TypeError, ValueError):
                raise ValueError(
                    f"In {dataset}, {name} must be one number, not {value!r}."
                ) from None
            found[str(dataset)][name] = float(
                check_values(name, number, system.is_population(name))
            )
    every = list(dict.fromkeys(name for values in found.values() for name in values))
    usual, formulas = numbers_of(with_numbers(model, every)), {x.state for x in formulas_of(model)}
    for dataset, values in found.items():
        if missing := sorted(formulas.intersection(every) - values.keys()):
            raise ValueError(
                f"{listed(missing)} starts by a formula, which `conditions` must replace in all "
                f"data sets or in none. Give it for {dataset} too."
            )
    return [{k: values.get(k, float(usual[k])) for k in every} for values in found.values()]


def unknowns_of(
    model: Model,
    names: list[str],
    separate: Iterable[str],
    observations: Observations,
    bounds: Any,
    conditions: Any,
    by: str | None,
) -> Unknowns:
    """Each of `names` once, or once for each data set if it is `separate`."""
    datasets, freed = [x.name for x in observations.datasets], with_numbers(model, names)
    if (apart := list(separate)) and datasets == [""]:
        raise ValueError("`separate` needs several data sets. Give several tables, or `by`.")
    labels = [
        [observations.named(name, i) if name in apart else name for name in names]
        for i in range(len(datasets))
    ]
    origin = {own[i]: i for i in range(len(names)) for own in labels}
    guess, which = np.array([*map(numbers_of(freed).get, names)], float), [*origin.values()]
    limits = _limits(freed, names, guess, bounds)
    return Unknowns(
        names=names,
        index=np.array([[[*origin].index(label) for label in own] for own in labels]),
        labels=[*origin],
        guess=guess.clip(*limits)[which],
        limits=limits[:, which],
        conditions=_conditions(model, names, datasets, conditions or {}, by),
    )
