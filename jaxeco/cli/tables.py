"""Short plain-text summaries of results."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.dynamics.outcomes import scan_outcomes
from jaxeco.io.csv import flag_names

__all__ = ["cell", "print_table", "show_basins", "show_scan", "show_simulation"]

MOST_ROWS = 30
MOST_STATES = 6


def cell(value: Any, digits: int = 6) -> str:
    """A value as a table shows it."""
    value = np.asarray(value).item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "-" if np.isnan(value) else f"{value + 0:.{digits}g}"
    return str(value)


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], most: int = MOST_ROWS
) -> None:
    """Aligned columns, never wrapped or cut, whatever the terminal's width."""
    lines = [list(header), *([cell(value) for value in row] for row in rows[:most])]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    if len(rows) > most:
        print(f"... and {len(rows) - most} more; --out saves them all")


def _span(low: Any, high: Any) -> str:
    return cell(low) if cell(low) == cell(high) else f"{cell(low, 4)} to {cell(high, 4)}"


def _spread(values: np.ndarray) -> str:
    values = values[~np.isnan(values)]
    return _span(values.min(), values.max()) if values.size else "-"


def _failures(status: xr.DataArray) -> list[tuple[str, int]]:
    counts = (
        (name, np.count_nonzero(status.values == code))
        for code, name in flag_names(status).items()
        if code
    )
    return [(name, int(count)) for name, count in counts if count]


def _heading(result: xr.Dataset, noun: str) -> None:
    size = result["status"].size
    print(f"{result.attrs['model_name']}: {size:,} {noun}{'s' * (size != 1)}")


def show_simulation(result: xr.Dataset) -> None:
    """Each state's final value, range and extinction."""
    _heading(result, "run")
    rows = []
    for state in result["state"].values:
        y = result["trajectory"].sel(state=state).values
        times = result["extinction_time"].sel(state=state).values
        extinct = np.count_nonzero(~np.isnan(times))
        when = (
            f"t = {_spread(times)}" + f" ({extinct:,} runs)" * (times.size > 1) if extinct else "-"
        )
        rows.append([state, _spread(y[..., -1]), _spread(y), when])
    print_table(["state", f"at t = {cell(result['time'][-1])}", "range", "extinct"], rows, 60)
    for name, count in _failures(result["status"]):
        print(f"{name}: {count:,}")


def show_basins(result: xr.Dataset) -> None:
    """The attractors and their shares."""
    _heading(result, "start")
    states, size = result["state"].values[:MOST_STATES].tolist(), result["status"].size
    rows = []
    for i in range(result.sizes["attractor"]):
        a = result.isel(attractor=i)
        spans = list(map(_span, a["state_min"].values, a["state_max"].values))[:MOST_STATES]
        counts = [f"{a['fraction'].item():.2%}", f"{round(a['fraction'].item() * size):,}"]
        rows.append(
            [
                i,
                a["label"],
                a["kind"],
                a["stable"],
                *counts,
                a["period"],
                cell(a["lyapunov"], 3),
                *spans,
            ]
        )
    header = ["#", "attractor", "kind", "stable", "share", "starts", "period", "exponent", *states]
    failed = [
        [-1, name, "-", "-", f"{count / size:.2%}", f"{count:,}", *"-" * (2 + len(states))]
        for name, count in _failures(result["status"])
    ]
    print_table(header, rows + failed)


def show_scan(result: xr.Dataset) -> None:
    """Each outcome's share, and where in the grid it occurs."""
    _heading(result, "member")
    (codes, labels), status = scan_outcomes(result), result["status"]
    varied = [str(name) for name in status.coords]
    masks = {label: codes.values == i for i, label in enumerate(labels)}
    masks |= {name: status.values == code for code, name in flag_names(status).items() if code}
    columns = [
        result[k].broadcast_like(status).transpose(*status.dims).values for k in ("period", *varied)
    ]
    rows = [
        [label, f"{mask.mean():.2%}", f"{mask.sum():,}", *(_spread(x[mask]) for x in columns)]
        for label, mask in masks.items()
        if mask.any()
    ]
    print_table(["outcome", "share", "members", "period", *varied], rows)
