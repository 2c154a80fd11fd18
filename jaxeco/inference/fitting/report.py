"""A fit's observations, predictions and curves, laid out by data set, time and series."""

import dataclasses
from typing import Any

import numpy as np

from jaxeco.inference.fitting.bootstrap import percentiles
from jaxeco.inference.fitting.observations import Design, Observations, repeats
from jaxeco.inference.fitting.prediction import Predictor

_CURVE_POINTS = 301
_OF_OUTPUTS = {"trajectory": "outputs"}
_BAND = 2**24  # numbers held for the percentiles of a band


def _predicted(
    predictor: Predictor,
    observations: Observations,
    x: np.ndarray,
    times: np.ndarray,
    series: slice,
) -> np.ndarray:
    """`(row, dataset, time, series)`, and NaN outside the span of a data set."""
    chosen, datasets = observations.series[series], observations.datasets
    shape = len(datasets), len(times), len(chosen)
    since, wanted = np.empty(shape), np.zeros(shape, bool)
    for i, dataset in enumerate(datasets):
        for k, one in enumerate(chosen):
            since[i, :, k] = dataset.since(one, times)
            first = dataset.times[0] if one.increase and not one.window else dataset.start
            wanted[i, :, k] = (times >= first + (one.window or 0)) & (times <= dataset.times[-1])
    since = predictor.grid.system.at_or_before(since)
    number, at, column = np.nonzero(wanted)
    quantity = np.array([one.quantity for one in chosen])[column]
    reader = dataclasses.replace(
        predictor, design=Design(number, quantity, times[at], since[wanted])
    )
    found = np.full((len(x), *shape), np.nan)
    for batch in reader.batches(len(x), False) if wanted.any() else ():
        found[batch, wanted] = reader.values(x[batch])
    return found


def _rows(observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The times of the result, with as many of each as any data set has rows; and the position
    of each observation among them."""
    keys = [np.column_stack([observations.design.time, observations.repeat])]
    keys += [np.column_stack([x.times, repeats(x.times)]) for x in observations.datasets]
    rows, places = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    return rows[:, 0], places.ravel()[: len(observations.value)]


def series_variables(
    predictor: Predictor,
    observations: Observations,
    x: np.ndarray,
    residuals: np.ndarray,
    replicates: np.ndarray | None,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Variables and coordinates, for the estimate `x` and any `replicates` of it."""
    (times, rows), datasets = _rows(observations), observations.datasets
    ends = np.array([(dataset.start, dataset.times[-1]) for dataset in datasets])
    smooth = np.unique(np.append(np.linspace(ends.min(), ends.max(), _CURVE_POINTS), ends))
    if (shortest := np.ptp(ends, axis=1).min()) < np.ptp(ends) / 3 and shortest:
        smooth = np.unique(np.linspace(ends[:, 0], ends[:, 1], _CURVE_POINTS // 3))
    smooth = predictor.grid.system.at_or_before(smooth)
    smooth = np.union1d(smooth, times)  # where rows crowd together, things happen quickly
    everything, count = slice(None), len(observations.series)
    tables = {"trajectory": _predicted(predictor, observations, x[None], times, everything)[0]}
    for name, values in (("observed", observations.value), ("residual", residuals)):
        tables[name] = np.full(tables["trajectory"].shape, np.nan)
        tables[name][observations.design.dataset, rows, observations.column] = values
    tables["curve"] = _predicted(predictor, observations, x[None], smooth, everything)[0]
    if replicates is not None:
        most = max(1, _BAND // (len(replicates) * len(datasets) * len(smooth)))
        bands = [
            percentiles(_predicted(predictor, observations, replicates, smooth, slice(i, i + most)))
            for i in range(0, count, most)
        ]
        tables["curve_low"], tables["curve_high"] = np.concatenate(bands, -1)
    states, named, variables = predictor.grid.system.size, bool(datasets[0].name), {}
    for name, table in tables.items():
        dims = [*["dataset"] * named, "curve_time" if name.startswith("curve") else "time"]
        table = table if named else table[0]
        variables[name] = (*dims, "state"), table[..., :states]
        if count > states:
            variables[_OF_OUTPUTS.get(name, f"output_{name}")] = (
                (*dims, "output"),
                table[..., states:],
            )
    coords: dict[str, Any] = {"time": times, "curve_time": smooth}
    coords |= {"dataset": [dataset.name for dataset in datasets]} if named else {}
    coords |= (
        {"output": [one.name for one in observations.series[states:]]} if count > states else {}
    )
    return variables, coords
