"""Tables of counts, and tables of samples."""

import contextlib
import datetime as dt
import re
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxeco._messages import JaxecoWarning, listed, nearest, unknown
from jaxeco.io.tables import cells
from jaxeco.io.tables.sheets import (
    Sheet,
    cell_text,
    header_key,
    read_sheet,
    without_brackets,
    without_unit,
)
from jaxeco.system import Model, arrays, system_of

_CLOCKS = ("t", "time", "year", "month", "week", "day", "hour", "minute", "generation")
_TIME_NAMES = tuple(name + s for name in _CLOCKS for s in ("", "s"))
_DATE_NAMES = ("date", "dates", "datetime", "timestamp")
_SUMMARY = re.compile(r"(?i)(?:(?P<sum>(grand )?totals?|sum)|mean|average|median|sd|min|max):?")


class Counts(NamedTuple):
    """Sorted times, and counts `(time, column)` that are NaN where nothing was observed."""

    times: np.ndarray
    values: np.ndarray
    places: Callable[[int], str]  # the file and line of a row
    time_unit: str | None  # if the times were dates
    notes: list[str]
    groups: dict[str, np.ndarray]  # the rows of each data set


def _find(sheet: Sheet, name: str, others: Sequence[str] = ()) -> int | None:
    """The column of that name; failing that, the one that differs in case, or adds a unit."""
    for form in (str, header_key):
        for bare in (str, without_brackets):
            found = [
                i
                for i, header in enumerate(map(bare, sheet.headers))
                if form(header) == form(name) and (header == name or header not in others)
            ]
            if len(found) > 1:
                raise ValueError(
                    f"{sheet.origin} has {len(found)} columns called {name!r}. Rename all but one."
                )
            if found:
                return found[0]
    return None


def _match(
    sheet: Sheet, names: Sequence[str], what: str, taken: Collection[int] = (), needed: bool = True
) -> dict[str, int]:
    """The column of each name that has one, unless that is `taken`."""
    keys = {
        header_key(form(header)) for header in sheet.headers for form in (str, without_brackets)
    }
    found = {name: _find(sheet, name, names) for name in names if header_key(name) in keys}
    used = {name: i for name, i in found.items() if i is not None and i not in taken}
    if needed and not used:
        guesses = ((h, nearest(h, names)) for h in sheet.headers if h not in _TIME_NAMES)
        hint = next((f" Did you mean {near!r} for {h!r}?" for h, near in guesses if near), "")
        raise ValueError(
            f"{sheet.origin} has no column named after {what} ({listed(names)}). Its columns are: "
            f"{listed(h[:40] for h in sheet.headers if h)}.{hint}{sheet.hint} "
            "Give each one a column of its own, with its name at the top."
        )
    for i in used.values():
        if len(rivals := [name for name in used if used[name] == i]) > 1:
            raise ValueError(
                f"{sheet.origin}: the column {sheet.headers[i]!r} could be {' or '.join(rivals)}. "
                "Spell it exactly as the model does."
            )
    return used


def _entries(sheet: Sheet, shapes: arrays.Shapes, taken: Collection[str] = ()) -> list[str]:
    """The entries of arrays that head columns. One that does not exist is refused, since a table
    that counts from 1 would have every other column taken for its neighbour."""
    found, folded = [], {header_key(name): name for name in shapes}
    for header in (header for header in sheet.headers if header not in taken):
        name, index = arrays.split(header if arrays.split(header)[1] else without_unit(header))
        name = name if name in shapes else folded.get(header_key(name), "")
        if index and (shape := shapes.get(name)):
            try:
                found.append(arrays.label(name, arrays.checked_index(name, index, shape)))
            except ValueError as error:
                raise ValueError(f"{sheet.origin}: {error} Rename the columns to match.") from None
    return found


def _summary(sheet: Sheet, first: int, row: int) -> str | None:
    """The word that shows a row to sum up the others. In a column of labels, `max` is a label."""
    for column in sheet.columns:
        if match := _SUMMARY.fullmatch(str(column[row]).strip()):
            labels = not (cells.is_value(column[first]) or cells.is_missing(column[first]))
            if column[row] not in column[:row] and (match["sum"] or not labels):
                return match[0]
    return None


def _trim(sheet: Sheet, used: Sequence[int]) -> list[str]:
    """Drop a row of units above the data, and totals and footnotes below. Returns any notes."""
    first, end, notes = 0, len(sheet.lines), []

    def has_values(row: int) -> bool:
        return any(cells.is_value(sheet.columns[i][row]) for i in used)

    if end and not has_values(0):
        words = [str(sheet.columns[i][0]).strip() for i in used]
        units = [word for word in words if not cells.is_missing(word) and word[0] not in "#="]
        first = int(len(units) > 1 or any(word[0] in "([" for word in units))
    while end > first:
        cut = (column[end - 1] for column in sheet.columns)
        filled = [str(cell).strip() for cell in cut if not cells.is_missing(cell)]
        if label := _summary(sheet, first, end - 1):
            notes.append(f"{sheet.place(end - 1)} was left out as a summary ({label!r}).")
        elif has_values(end - 1) or len(filled) > 1 or (filled and " " not in filled[0]):
            break  # a footnote is some words in one cell
        end -= 1
    sheet.keep(range(first, end))
    if not sheet.lines:
        raise ValueError(f"{sheet.origin} has no rows of data below its header.")
    return notes


def _refusal(sheet: Sheet, column: int, row: int, advice: object) -> ValueError:
    cell, header = sheet.columns[column][row], sheet.headers[column]
    if isinstance(cell, str) and cell.startswith("="):
        advice = "The formula has no stored value. Open the file in a spreadsheet, and save it."
    elif isinstance(cell, str) and cell.strip() == header:
        advice = "Keep one header, with a column for each quantity."
    holds = "is empty" if cell is None or cell == "" else f"holds {cell!r:.60}"
    return ValueError(
        f"{sheet.place(row)}: the column {header!r} {holds} in data row {row + 1}. {advice}"
    )


def decimal_marks(
    columns: Sequence[Sequence[Any]], separator: str | None, origin: str, notes: list[str]
) -> set[str]:
    """The decimal marks. Where cells do not show them, the separator may."""
    shown, present = cells.decimal_marks(columns)
    if shown or "," in present or (present and separator in (";", None)):
        return shown
    if present and separator != ",":
        notes.append(
            f"In {origin}, every point has three digits after it. They were read as decimal "
            "points; if they set off thousands, remove them."
        )
    return {"."}


def _marks(sheet: Sheet, used: Sequence[int], notes: list[str]) -> set[str]:
    return decimal_marks([sheet.columns[i] for i in used], sheet.separator, sheet.origin, notes)


def _numbers(sheet: Sheet, column: int, marks: set[str]) -> np.ndarray:
    try:
        return cells.to_numbers(sheet.columns[column], marks)
    except cells.BadCell as error:
        raise _refusal(sheet, column, error.row, error) from None


def _spare(sheet: Sheet, used: Sequence[int]) -> list[int]:
    """The other columns that hold numbers or dates."""
    rest = (i for i in range(len(sheet.headers)) if i not in used)
    return [i for i in rest if any(map(cells.is_value, sheet.columns[i][:20]))]


def _clock(sheet: Sheet, used: dict[str, int], states: Sequence[str], time: str | None) -> int:
    """The column of times."""

    def among(names: Sequence[str]) -> list[int]:
        found = (_find(sheet, name, states) for name in names)
        return [i for i in found if i is not None and i not in used.values()]

    if time is not None:
        if not (clocks := among([time])):
            others = (h for i, h in enumerate(sheet.headers) if i not in used.values())
            raise ValueError(f"{sheet.origin}: " + unknown("column of times", time, others))
        return clocks[0]
    clocks, unseen = among(_TIME_NAMES), [name for name in states if name not in used]
    if not clocks or len(set(map(str, sheet.columns[clocks[0]]))) < len(sheet.lines):
        clocks += among(_DATE_NAMES)  # a year that repeats may be only part of a date
    spare = [i for i in _spare(sheet, [*used.values()]) if not nearest(sheet.headers[i], unseen)]
    if len(clocks := clocks or spare) != 1:
        raise ValueError(
            f"{sheet.origin}: cannot tell which of {listed(filter(None, sheet.headers))} holds the "
            "times. Name it with time= (--time)."
        )
    return clocks[0]


def _times(
    sheet: Sheet, clock: int, marks: set[str], unit: str | None
) -> tuple[np.ndarray, str | None, list[str]]:
    column, header = sheet.columns[clock], header_key(sheet.headers[clock])
    for row in (row for row, cell in enumerate(column) if cells.is_missing(cell)):
        raise _refusal(sheet, clock, row, "Every row with a count needs a time.")
    try:
        spans = all(isinstance(cell, dt.timedelta) for cell in column)
        dates = column if spans else cells.to_dates(column, header in _DATE_NAMES)
    except cells.BadCell as error:
        raise _refusal(sheet, clock, error.row, error) from None
    if dates is None:
        if unit and unit not in (header, header + "s"):
            raise ValueError(
                f"{sheet.origin}: time_unit is for dates, and the column {sheet.headers[clock]!r} "
                "holds numbers. Leave it out, and give times in the model's unit."
            )
        return _numbers(sheet, clock, marks), None, []
    # A column called `day` may well hold dates for a model in years, but not the reverse.
    stated = unit or ("years" if header in ("year", "years") else None)
    times, unit = cells.to_times(dates, stated)
    note = (
        f"The times are dates, and were counted in {unit}, so the model's rates must be per "
        f"{unit[:-1]}. Confirm or change that with time_unit= (--time-unit)."
    )
    return times, unit, [] if stated else [note]


def _groups(sheet: Sheet, column: int | None, order: np.ndarray) -> dict[str, np.ndarray]:
    """The positions in `order` of the rows that have each label, as the labels first appear."""
    if column is None:
        return {"": np.arange(len(order))}
    own = sheet.columns[column]
    for row in (row for row, cell in enumerate(own) if cell_text(cell) in ("", "nan")):
        raise _refusal(sheet, column, row, "Every row must say which data set it belongs to.")
    labels = [cell_text(cell) for cell in own]
    with contextlib.suppress(cells.BadCell):
        numbers = cells.to_numbers(own, _marks(sheet, [column], []))
        if np.isfinite(numbers).all():
            labels = [np.format_float_positional(x, trim="-") for x in numbers]
    ordered = np.array(labels)[order]
    return {label: np.flatnonzero(ordered == label) for label in dict.fromkeys(labels)}


def _column_notes(sheet: Sheet, name: str, column: int, values: np.ndarray) -> list[str]:
    header, codes = sheet.headers[column], values[np.isin(values, (-99, -999, -9999))]
    notes = [f"{name} has the value {x:g}. If it means missing, write NA." for x in codes[:1]]
    if np.isnan(values).all():
        notes.append(f"The column of {name} has no values, so {name} counts as unobserved.")
    if header != without_unit(header) and header_key(header) != header_key(name):
        notes.append(f"The column {header!r} was read as {name}, with no change of unit.")
    return notes


def _unused_notes(sheet: Sheet, read: Sequence[int], unseen: Sequence[str]) -> list[str]:
    spare = [sheet.headers[i] for i in _spare(sheet, [*read, *sheet.labels]) if sheet.headers[i]]
    notes, others = [], []
    for header in spare:
        near = nearest(header, unseen)
        if near or (unseen and sheet.hint and not (header.isascii() and "?" not in header)):
            hint = f" Did you mean {near!r}?" if near else sheet.hint
            notes.append(f"The column {header!r} names no state, and was not used.{hint}")
        elif header_key(without_unit(header)) not in (*_TIME_NAMES, *_DATE_NAMES):
            others.append(repr(header))
    if others:
        notes.append(
            f"The numbers in {listed(others)} were not used. Say what they are with columns= "
            "(--column), or map them to None (--ignore)."
        )
    return notes


def read_counts(
    data: Any,
    states: Sequence[str],
    time: str | None = None,
    time_unit: str | None = None,
    headers: Sequence[str] = (),
    ignored: Collection[str] = (),
    by: str | None = None,
    alone: bool = True,
) -> Counts:
    """The observations in a table with a column of times: those of the `states`, and then those
    under some `headers`, all of which a table must have if it is `alone`. The column `by` tells
    data sets apart."""
    if time_unit is not None:
        if (plural := str(time_unit).lower().removesuffix("s") + "s") not in cells.TIME_UNITS:
            raise ValueError(unknown("time_unit", time_unit, cells.TIME_UNITS))
        time_unit = plural
    wanted = [*states, *headers, *map(without_unit, headers)]
    sheet = read_sheet(data, wanted, [time] if time else (*_TIME_NAMES, *_DATE_NAMES))
    named = {header: _find(sheet, header) for header in (*headers, *ignored, *filter(None, [by]))}
    for header in (*(headers if alone else ()), *filter(None, [by])):
        if named[header] is None:
            raise ValueError(f"{sheet.origin}: " + unknown("column", header, sheet.headers))
    taken = {header: i for header, i in named.items() if i is not None}
    last = dict(map(arrays.split, states))
    _entries(sheet, {name: tuple(i + 1 for i in index) for name, index in last.items()}, taken)
    used = _match(sheet, states, "a state", taken.values(), taken.keys().isdisjoint(headers))
    if not sheet.lines:
        raise ValueError(f"{sheet.origin} has no rows of data below its header.")
    columns = [*map(used.get, states), *map(taken.get, headers)]
    clock = _clock(sheet, {f" {i}": i for i in taken.values()} | used, states, time)
    read = [clock, *(i for i in columns if i is not None)]
    notes = _trim(sheet, read)
    rows = zip(*(sheet.columns[i] for i in read), strict=True)
    sheet.keep([i for i, row in enumerate(rows) if not all(map(cells.is_missing, row))])
    if len(sheet.lines) < 2:
        raise ValueError(f"{sheet.origin} needs rows for two different times, or more.")
    marks = _marks(sheet, read, notes)
    times, unit, said = _times(sheet, clock, marks, time_unit)
    if len(np.unique(times)) < 2:
        raise ValueError(f"{sheet.origin} needs rows for two different times, or more.")
    found = [times * np.nan if i is None else _numbers(sheet, i, marks) for i in columns]
    for name, i, values in zip((*states, *headers), columns, found, strict=True):
        notes += [] if i is None else _column_notes(sheet, name, i, values)
    notes += _unused_notes(sheet, [*read, *taken.values()], [k for k in states if k not in used])
    order = np.argsort(times, kind="stable")
    return Counts(
        times=times[order],
        values=np.column_stack(found)[order],
        places=lambda row: sheet.place(order[row]),
        time_unit=unit,
        notes=notes + said,
        groups=_groups(sheet, taken.get(by or ""), order),
    )


def read_samples(data: Any, model: Model) -> dict[str, np.ndarray]:
    """The columns of a table that are named after parameters or states, for `samples=`."""
    shapes = system_of(model).shapes
    sheet = read_sheet(data, [*shapes])
    for name in filter(shapes.get, sheet.headers):
        raise ValueError(
            f"{sheet.origin}: {name} is an array. Give each entry a column of its own, headed as "
            f"{arrays.label(name, [0] * len(shapes[name]))} is."
        )
    numbers = (name for name in model.param_names if not shapes[name])
    names = [*dict.fromkeys([*model.state_names, *numbers, *_entries(sheet, shapes)])]
    used = dict(sorted(_match(sheet, names, "a state or parameter").items(), key=lambda x: x[1]))
    notes, unset = _trim(sheet, [*used.values()]), [name for name in names if name not in used]
    spare = [i for i in _spare(sheet, [*used.values()]) if i not in sheet.labels]
    for header in filter(None, (sheet.headers[i] for i in spare)):
        if nearest(header, unset, 0.75):
            raise ValueError(f"{sheet.origin}: " + unknown("state or parameter", header, unset))
        hint = f" Did you mean {near!r}?" if (near := nearest(header, unset)) else sheet.hint
        notes.append(f"The column {header!r} names no state or parameter, and was not used.{hint}")
    marks = _marks(sheet, [*used.values()], notes)
    columns = {name: _numbers(sheet, i, marks) for name, i in used.items()}
    for name, values in columns.items():
        for row in np.flatnonzero(np.isnan(values)).tolist():
            raise _refusal(sheet, used[name], row, "A sample needs every value. Fill or delete it.")
        for row in np.flatnonzero((values < 0) & system_of(model).is_population(name)).tolist():
            advice = f"{name} is a population, and cannot start below zero unless it is `signed`."
            raise _refusal(sheet, used[name], row, advice)
    if notes:
        warnings.warn(" ".join(notes), JaxecoWarning, stacklevel=2)
    return columns
