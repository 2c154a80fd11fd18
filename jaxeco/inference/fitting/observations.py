"""What was observed: any number of tables, as one flat list of observations."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco._messages import as_declared, listed, unknown
from jaxeco.io.tables.columns import Counts, read_counts
from jaxeco.system import Model, arrays, system_of

_INCREASE = re.compile(r"\s*increase\s*\((.+?)(?:,\s*([-+.\deE]+)\s*)?\)\s*")


class Series(NamedTuple):
    """A state or an output, or the increase of one."""

    name: str
    quantity: int
    """Its position among the states and then the outputs."""
    increase: bool = False
    window: float | None = None
    """The time over which it increases, if that is not the time since the row before."""


class Design(NamedTuple):
    """Where to read a model: one entry for each number that is wanted."""

    dataset: np.ndarray
    quantity: np.ndarray
    time: np.ndarray
    since: np.ndarray
    """The time whose value is subtracted, or NaN."""


class DataSet(NamedTuple):
    """One run of the system."""

    name: str
    start: float
    times: np.ndarray
    """Of its rows, whether or not their cells are filled."""

    def since(self, series: Series, times: np.ndarray) -> np.ndarray:
        """Where the increases that end at `times` begin. Between rows, that is interpolated."""
        if not series.increase or series.window:
            return times - (series.window or np.nan)
        edges = np.unique(self.times)
        return np.interp(times, edges, np.append(self.start, edges[:-1]))


@dataclasses.dataclass(frozen=True)
class Observations:
    """The arrays have one entry for each filled cell."""

    datasets: list[DataSet]
    series: list[Series]
    """The states, the outputs, and any increases."""
    design: Design
    column: np.ndarray
    """The position of its series."""
    repeat: np.ndarray
    """How many rows of its data set came before it at that time."""
    value: np.ndarray
    sigma: np.ndarray
    """From a column of standard deviations, or NaN."""
    places: list[str]
    time_unit: str | None
    notes: list[str]

    @property
    def observed(self) -> dict[str, np.ndarray]:
        """The positions of the observations of each series that has any."""
        return {
            self.series[i].name: np.flatnonzero(self.column == i) for i in np.unique(self.column)
        }

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """The same for each series of each data set."""
        found = {
            self.named(name, number): own[self.design.dataset[own] == number]
            for name, own in self.observed.items()
            for number in range(len(self.datasets))
        }
        return {name: own for name, own in found.items() if len(own)}

    def named(self, name: str, dataset: int) -> str:
        """A name as it applies to one data set."""
        return f"{name} ({own})" if (own := self.datasets[dataset].name) else name

    def describe(self, i: int) -> str:
        """One observation, for a message."""
        name, time = self.series[self.column[i]].name, self.design.time[i]
        return f"{self.places[i]}: {name} is {self.value[i]:g} at time {time:g}"


def repeats(times: np.ndarray) -> np.ndarray:
    """For each of some sorted times, how many equal ones come before it."""
    return np.arange(len(times)) - np.searchsorted(times, times)


def series_of(model: Model, text: Any) -> Series:
    """That which `text` names: `I`, `increase(C)` or `increase(C, 7)`."""
    known, increase = system_of(model).quantities, _INCREASE.fullmatch(str(text))
    inner, window = increase.groups() if increase else (str(text), None)
    if (name := as_declared(arrays.label(*arrays.split(inner.strip())), known)) not in known:
        raise ValueError(
            f"In `columns`: {unknown('state or output', name, known)} Any other expression must be "
            'one of the model\'s `outputs`. For new cases between rows, write "increase(C)".'
        )
    if not increase:
        return Series(name, known.index(name))
    length = float(pd.to_numeric(window, errors="coerce")) if window else None
    if length is not None and not 0 < length < np.inf:
        raise ValueError(f"In `columns`: the window of {text} must be a positive length of time.")
    shown = f"increase({name}, {length:g})" if length else f"increase({name})"
    return Series(shown, known.index(name), True, length)


def _is_table(value: Any) -> bool:
    columns = isinstance(value, Mapping) and all(np.ndim(x) for x in value.values())
    return columns or isinstance(value, str | os.PathLike | pd.DataFrame | xr.Dataset)


def _tables(data: Any) -> dict[str, Any]:
    """By the names of their data sets. One table has none."""
    if isinstance(data, list | tuple) and data and all(map(_is_table, data)):
        files = [os.path.basename(x) for x in data if isinstance(x, str | os.PathLike)]
        stems = {os.path.splitext(name)[0]: None for name in files}
        data = dict(zip(stems if len(stems) == len(data) else range(len(data)), data, strict=True))
    if isinstance(data, Mapping) and data and all(map(_is_table, data.values())):
        return {str(name): table for name, table in data.items()}
    return {"": data}


def _dataset(
    name: str, times: np.ndarray, t_start: Any, seen: Sequence[tuple[Series, np.ndarray]]
) -> tuple[DataSet, list[str]]:
    """`seen` has the times at which each series was observed. Also returns any notes."""
    edges, where, notes = np.unique(times), f" of {name}" * bool(name), []
    step = edges[1] - edges[0] if len(edges) > 1 else 0.0
    if isinstance(t_start, Mapping):
        t_start = {str(k): x for k, x in t_start.items()}.get(name)
    start = times[0] if t_start is None else float(t_start)
    if not -np.inf < start <= times[0]:
        raise ValueError(f"t_start ({start:g}) must not be after the first time ({times[0]:g}).")
    for series, at in seen:
        first = at[0] - (series.window or step * (at[0] == times[0]))
        if not series.increase or first >= start or (at[0] > start and not series.window):
            continue
        if t_start is not None or first == at[0]:
            raise ValueError(
                f"The first {series.name}{where}, at time {at[0]:g}, began before the starts apply "
                f"({start:g}). Give an earlier t_start, or empty that cell."
            )
        start = first
        notes = [
            f"The starts{where} apply at time {start:g}, so that the first {series.name} has a "
            "whole interval. Confirm or change that with t_start= (--t-start)."
        ]
    dataset = DataSet(name, start, times)
    for series, at in seen:
        lengths = at - dataset.since(series, at)
        usual = np.median(lengths)
        if (long := lengths > 1.5 * usual).any() and np.isclose(lengths, usual, 0.15).mean() > 0.6:
            notes.append(
                f"{series.name}{where} at time {at[long][0]:g} was taken to cover "
                f"{lengths[long][0]:g} units of time, and most cover {usual:g}. If all cover that, "
                f'write "{series.name[:-1]}, {usual:g})".'
            )
    return dataset, notes


def _cells(
    counts: Counts, rows: np.ndarray, number: int, columns: list[tuple[int, np.ndarray, np.ndarray]]
) -> list[dict[str, np.ndarray]]:
    """The filled cells in some `rows` of `columns`: each a series, its values and their sigmas."""
    times, found = counts.times[rows], list[dict[str, np.ndarray]]()
    ties = np.searchsorted(times, times, "right") - np.searchsorted(times, times)
    for i, (series, values, sigma) in enumerate(columns):
        copy, filled = sum(x[0] == series for x in columns[:i]), ~np.isnan(values[rows])
        cells = {"dataset": np.full(len(rows), number), "column": np.full(len(rows), series)}
        cells |= {"time": times, "repeat": repeats(times) + copy * ties}
        cells |= {"value": values[rows], "sigma": sigma[rows]}
        cells["place"] = np.array([counts.places(row) for row in rows])
        found += [{name: x[filled] for name, x in cells.items()}] * bool(filled.any())
    return found


def read_observations(
    model: Model,
    data: Any,
    columns: Mapping[str, str | None],
    sigmas: Mapping[str, str],
    by: str | None,
    clock: tuple[str | None, str | None, Any],
) -> Observations:
    """`sigmas` gives the headers of standard deviations by series, and `clock` is `time`,
    `time_unit` and `t_start`."""
    plain = [Series(name, i) for i, name in enumerate(system_of(model).quantities)]
    mapped = {k: None if x is None else series_of(model, x) for k, x in columns.items()}
    series = list(dict.fromkeys([*plain, *filter(None, mapped.values())]))
    own = [x for x in plain if x not in mapped.values()]
    read = {k: x for k, x in mapped.items() if x}
    headers, ignored = [*dict.fromkeys([*read, *sigmas.values()])], mapped.keys() - read.keys()
    datasets, cells, tables = list[DataSet](), list[dict[str, np.ndarray]](), _tables(data)
    notes, units = list[str](), set[str | None]()
    for title, table in tables.items():
        names = [x.name for x in own]
        counts = read_counts(table, names, *clock[:2], headers, ignored, by, len(tables) == 1)
        extra = dict(zip(headers, counts.values.T[len(own) :], strict=True))
        held = [*zip(own, counts.values.T, strict=False), *((x, extra[k]) for k, x in read.items())]
        held = [(x, values) for x, values in held if not np.isnan(values).all()]
        blank = counts.times * np.nan
        parts = [(series.index(x), v, extra.get(sigmas.get(x.name, ""), blank)) for x, v in held]
        notes, units = notes + counts.notes, units | {counts.time_unit}
        for group, rows in counts.groups.items():
            if found := _cells(counts, rows, len(datasets), parts):
                seen = [(series[x["column"][0]], x["time"]) for x in found]
                name = ", ".join(filter(None, [title, group]))
                dataset, said = _dataset(name, counts.times[rows], clock[2], seen)
                datasets, cells, notes = [*datasets, dataset], cells + found, notes + said
    if not cells:
        raise ValueError("The data hold no observation: every cell of a state or output is empty.")
    if len(units) > 1:
        raise ValueError(
            "The tables count time in different ways. Give dates and time_unit, or numbers."
        )
    for name in clock[2] if isinstance(clock[2], Mapping) else ():
        if str(name) not in (known := [x.name for x in datasets]):
            raise ValueError("In `t_start`: " + unknown("data set", name, known))
    for x in cells:
        x["since"] = datasets[x["dataset"][0]].since(series[x["column"][0]], x["time"])
    flat = {name: np.concatenate([x[name] for x in cells]) for name in cells[0]}
    quantity = np.array([x.quantity for x in series])[flat["column"]]
    if len(tables) > 1 and (
        absent := [k for k, x in read.items() if series.index(x) not in flat["column"]]
    ):
        raise ValueError(
            f"No table has values in a column called {listed(absent)}. Check `columns`."
        )
    return Observations(
        datasets=datasets,
        series=series,
        design=Design(flat["dataset"], quantity, flat["time"], flat["since"]),
        column=flat["column"],
        repeat=flat["repeat"],
        value=flat["value"],
        sigma=flat["sigma"],
        places=flat["place"].tolist(),
        time_unit=units.pop(),
        notes=list(dict.fromkeys(notes)),
    )
