"""The numbers and dates in a table's cells, however they were typed."""

import calendar
import contextlib
import datetime as dt
import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7, "days": 1, "hours": 1 / 24}
_DAYS |= {"minutes": 1 / 1440, "seconds": 1 / 86400}
TIME_UNITS = tuple(_DAYS)

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nat"}
_MISSING |= {"nd", "n.d.", "missing", ".", "?", "-", "--", "\u2014"}
# For each decimal mark, a number whose thousands may be set off by another mark.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:[1-9][0-9]{{0,2}}(?P<gap>[{other} '])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
        rf"|[0-9]+|(?=[{mark}][0-9]))(?:[{mark}][0-9]*)?(?:e[+-]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"[ t]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")
_DATES = (
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y"),
    *(
        form + year
        for form in (
            *("%d/%m/", "%m/%d/", "%d-%m-", "%m-%d-", "%d.%m."),
            *("%d %b ", "%d %B ", "%d-%b-", "%b %d, ", "%B %d, ", "%b %d ", "%B %d "),
        )
        for year in ("%Y", "%y")
    ),
)


class BadCell(ValueError):
    """A cell that cannot be read: its position in the column, and what to do about it."""

    def __init__(self, row: int, advice: str) -> None:
        super().__init__(advice)
        self.row = row


def _plain(cell: str) -> str:
    """Lower-case text with ASCII digits and signs, less any comment after it."""
    if not cell.isascii():  # not NFKC, which would make 10 squared into 102
        cell = "".join(
            unicodedata.normalize("NFKC", c) if c > "\uff00" or c.isspace() else c for c in cell
        )
        cell = cell.translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    cell = cell.strip().lower()
    return cell.partition("#")[0].rstrip() if cell.find("#") > 0 else cell


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or says that nothing was observed."""
    return _plain(cell) in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number or a date, and not like a label."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    return bool(re.match(r"[+-]?[.,]?\d", _plain(cell))) or bool(_date_readings([cell])[0])


def _meanings(cell: str) -> dict[str, float]:
    """The value of a cell under each decimal mark that fits it."""
    text = _plain(cell)
    return {
        mark: float(text.replace(match["gap"] or "_", "").replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if (match := pattern.fullmatch(text))
    }


def is_number(text: str) -> bool:
    """Whether text is one number, with either decimal mark."""
    return bool(_meanings(text))


def decimal_marks(columns: Sequence[Sequence[Any]]) -> tuple[set[str], set[str]]:
    """The marks that a table shows to be decimal, and those that it uses. `1,234` shows nothing."""
    texts = [cell for column in columns for cell in column if isinstance(cell, str)]
    shown, used = set(), set()
    for mark in _NUMBER:
        for found in filter(None, (_meanings(cell) for cell in texts if mark in cell)):
            used.add(mark)
            if set(found) == {mark}:
                shown.add(mark)
                break
    return shown, used


def _number(row: int, cell: Any, marks: set[str]) -> float:
    if is_missing(cell):
        return math.nan
    found = _meanings(cell) if isinstance(cell, str) else {}
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex | np.timedelta64):
        found = {".": float(cell)}  # type: ignore[arg-type]
    if len(set(found.values())) > 1:
        if len(marks) != 1:
            low, high = sorted(found.values(), key=abs)
            raise BadCell(
                row,
                f"That may be {low:g} or {high:g}, since the other cells do not show whether the "
                "decimal mark is a point or a comma. Remove thousands separators, write one "
                "number with four decimals, or store them as numbers in an .xlsx file.",
            )
        found = {mark: found[mark] for mark in marks}
    if not found or not math.isfinite(value := next(iter(found.values()))):
        raise BadCell(row, "Write a finite number, or leave the cell empty.")
    return value


def to_numbers(cells: Sequence[Any], marks: set[str]) -> np.ndarray:
    """Floats, which are NaN where a cell is missing."""
    kinds = set(map(type, cells))
    if kinds <= {float, int} or (kinds == {str} and marks == {"."} and "_" not in "".join(cells)):
        with contextlib.suppress(ValueError, OverflowError):  # a long clean column is read at once
            if not np.isinf(values := np.array(cells, float)).any():
                return values
    return np.array([_number(row, cell, marks) for row, cell in enumerate(cells)], float)


def _written_date(cell: Any, form: str | None) -> dt.datetime:
    if isinstance(cell, dt.date | np.datetime64):
        return pd.Timestamp(cell).to_pydatetime(warn=False)
    text = _plain(str(cell))
    if form is None:
        return dt.datetime.fromisoformat(text.upper())
    hours = 0.0
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        hours, text = (
            hours + int(clock[2]) / 60 + float(clock[3] or 0) / 3600,
            text[: clock.start()],
        )
    return dt.datetime.strptime(text, form) + dt.timedelta(hours=hours)


def _date_readings(cells: Sequence[Any]) -> tuple[list[list[dt.datetime]], int]:
    """The dates under each form that fits every cell, and the furthest that any form got."""
    found, furthest = [], 0
    for form in (None, *_DATES):
        dates = []
        with contextlib.suppress(ValueError, OverflowError):
            for cell in cells:
                dates.append(_written_date(cell, form))
        furthest = max(furthest, len(dates))
        if len(dates) == len(cells) and dates not in found:
            if form and "%y" in form and max(dates).year - min(dates).year > 50:
                raise BadCell(0, "Years of two digits do not show their century. Write all four.")
            found.append(dates)
    return found, furthest


def to_dates(cells: Sequence[Any], compact: bool) -> list[dt.datetime] | None:
    """The dates in a column, if it holds dates. `compact` lets a number be one: 20240131, or a
    spreadsheet's count of days."""
    if compact and all(re.fullmatch(r"[12]\d{7}(\.0)?", str(cell).strip()) for cell in cells):
        cells = [str(cell).strip()[:8] for cell in cells]
    elif compact and all(re.fullmatch(r"[1-7]\d{4}(\.\d*)?", str(cell).strip()) for cell in cells):
        return [dt.datetime(1899, 12, 30) + dt.timedelta(float(cell)) for cell in cells]
    elif not isinstance(first := cells[0], dt.date | np.datetime64) and (
        not isinstance(first, str) or _meanings(first) or not _date_readings([first])[0]
    ):
        return None
    found, furthest = _date_readings(cells)
    if not found:
        raise BadCell(furthest, "Write every date in the same form, such as 2024-01-31.")
    if len(found) > 1:
        row = next(i for i, (a, b) in enumerate(zip(*found[:2], strict=True)) if a != b)
        raise BadCell(
            row,
            f"That date may be {found[0][row]:%d %B} or {found[1][row]:%d %B}, and no other shows "
            "whether the day or the month comes first. Write dates as 2024-01-31, or use .xlsx.",
        )
    if len({date.tzinfo is None for date in found[0]}) > 1:
        raise BadCell(0, "Only some of the dates have a time zone. Give one to all, or to none.")
    return found[0]


def _year(date: dt.datetime) -> float:
    passed = date - dt.datetime(date.year, 1, 1, tzinfo=date.tzinfo)
    return date.year + passed / dt.timedelta(365 + calendar.isleap(date.year))


def to_times(dates: Sequence[Any], unit: str | None) -> tuple[np.ndarray, str]:
    """Dates or durations as numbers, and their unit: by default years if they are a year apart,
    and otherwise days. Years are those of the calendar; other units count from the first date."""
    if isinstance(first := min(dates), dt.timedelta):
        return np.array([x / dt.timedelta(_DAYS[unit or "days"]) for x in dates]), unit or "days"
    monthly = len({(date.day, date.time()) for date in dates}) == 1
    yearly = monthly and len({date.month for date in dates}) == 1
    unit = unit or ("years" if yearly else "days")
    if unit == "years":  # leap days must not make a yearly census uneven
        times = [date.year + _year(first) % 1 if yearly else _year(date) for date in dates]
    elif unit == "months" and monthly:
        times = [12 * (date.year - first.year) + date.month - first.month for date in dates]
    else:
        times = [(date - first) / dt.timedelta(_DAYS[unit]) for date in dates]
    return np.array(times, float), unit
