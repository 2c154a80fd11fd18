"""Tables of counts."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxeco._messages import listed, unknown
from jaxeco.io.results import MissingFile

__all__ = ["read_counts"]

_TIME_NAMES = ("t", "time", "year", "month", "week", "day", "hour", "generation")


def _as_table(data: Any) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        if not (path := Path(data).expanduser()).is_file():
            raise MissingFile(f"There is no data file {path}. Check the name and the folder.")
        try:  # read as text, with no header, so that repeated names and ragged rows are noticed
            rows = pd.read_csv(
                path,
                header=None,
                dtype=str,
                encoding="utf-8-sig",
                comment="#",
                skipinitialspace=True,
            )
        except ValueError as error:
            raise ValueError(
                f"{path} is not a UTF-8 table with commas between its columns: {error}"
            ) from None
        return rows.iloc[1:].set_axis(rows.iloc[0], axis=1)
    if isinstance(data, xr.Dataset):
        data = data.to_dataframe()
    if isinstance(data, Mapping):
        data = pd.DataFrame(dict(data))
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"`data` must be a path or a table, not {type(data).__name__}.")
    return data.reset_index() if data.index.name not in (None, *data.columns) else data


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mM":
        raise ValueError(f"The column {column.name!r} holds dates. Give times in the model's unit.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    if (bad := np.flatnonzero(~np.isfinite(values) & column.notna().to_numpy())).size:
        raise ValueError(
            f"The column {column.name!r} holds {column.iloc[bad[0]]!r} in data row {bad[0] + 1}. "
            "Write a number, or leave the cell empty."
        )
    return values


def _find(table: pd.DataFrame, name: str, others: Sequence[str] = ()) -> int | None:
    """The column of that name; failing that, the one that differs only in case."""
    headers = [str(header).strip() for header in table.columns]
    found = [i for i, header in enumerate(headers) if header == name]
    found = found or [
        i for i, h in enumerate(headers) if h.casefold() == name.casefold() and h not in others
    ]
    if len(found) > 1:
        raise ValueError(f"The data have {len(found)} columns called {name!r}. Rename all but one.")
    return found[0] if found else None


def read_counts(
    data: Any, states: Sequence[str], time: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted times, and counts `(time, state)` that are NaN where nothing was observed."""
    table = _as_table(data).dropna(how="all")
    headers = [str(header) for header in table.columns]
    columns = [_find(table, name, states) for name in states]
    used = [i for i in columns if i is not None]
    if not used or len(set(used)) < len(used):
        raise ValueError(
            f"The data's columns ({listed(headers)}) must be named exactly after states "
            f"({listed(states)}), with commas between them."
        )
    rest = [i for i in range(len(headers)) if i not in used]
    if time is not None and _find(table, time) is None:
        raise ValueError(unknown("column of times", time, headers))
    names = [time] if time else [name + s for name in _TIME_NAMES for s in ("", "s")]
    clocks = [i for name in names if (i := _find(table, name)) is not None and i in rest] or rest
    if len(clocks) != 1:
        raise ValueError(
            f"Cannot tell which of {listed(headers)} holds the times. Name it with time= (--time)."
        )
    times = _numbers(table.iloc[:, clocks[0]])
    if np.isnan(times).any() or len(np.unique(times)) < 2:
        raise ValueError(
            f"The column {headers[clocks[0]]!r} needs a time in every row, and two different ones."
        )
    counts = np.column_stack(
        [times * np.nan if i is None else _numbers(table.iloc[:, i]) for i in columns]
    )
    order = np.argsort(times, kind="stable")
    return times[order], counts[order]
