"""Find the table in a text file, a workbook, or a pandas or xarray object."""

import contextlib
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from jaxeco._messages import listed, plain_letters, unknown
from jaxeco.io.results import MissingFile
from jaxeco.io.tables.cells import is_value
from jaxeco.io.text import read_bytes, readings
from jaxeco.system import arrays

MOST_BYTES = 200_000_000
_TOP = 200  # the rows among which the header is sought
_COMMENT = re.compile(r"\s*#(?!N/?A\b|[A-Z/0]+[!?]|##)")  # not a spreadsheet's #N/A or #REF!

Rows = list[tuple[int, Sequence[Any]]]


@dataclass
class Sheet:
    """Columns of raw cells under their headers, and where each row came from."""

    origin: str
    headers: list[str]
    columns: list[Sequence[Any]]
    lines: Sequence[int]
    word: str = "row"
    separator: str | None = None  # of a text file
    hint: str = ""  # why a header may not have been recognised
    labels: set[int] = field(default_factory=set)  # columns that only number the rows

    def place(self, row: int) -> str:
        """The file and line of a row, for a message."""
        return f"{self.origin}, {self.word} {self.lines[row]}"

    def keep(self, rows: Sequence[int]) -> None:
        """Drop all other rows."""
        if len(rows) < len(self.lines):
            self.columns = [[column[i] for i in rows] for column in self.columns]
            self.lines = [self.lines[i] for i in rows]


def header_key(header: str) -> str:
    """What is left of a header when case and stray spaces are set aside."""
    name, index = arrays.split(header)
    return "_".join(plain_letters(arrays.label(name, index)).casefold().split())


def without_unit(header: str) -> str:
    """`hare` from `hare (thousands)`. The index in `N[0]` is no unit."""
    return header if " [" not in header and arrays.split(header)[1] else without_brackets(header)


def without_brackets(header: str) -> str:
    """As `without_unit`, where no array is meant: then the 1 in `share[1]` is a unit too."""
    return re.sub(r"[(\[][^()\[\]]*[)\]]$", "", header).strip()


def cell_text(cell: Any) -> str:
    return "" if cell is None else str(cell).strip()


def _named(row: Sequence[Any], keys: set[str]) -> dict[str, int]:
    """The cells that hold a known name, or an entry of one."""
    found = {header_key(without_unit(cell_text(x).lstrip("# "))): i for i, x in enumerate(row)}
    return {key: i for key, i in found.items() if key in keys or arrays.split(key)[0] in keys}


def is_comment(row: Sequence[Any]) -> bool:
    return isinstance(row[0], str) and "#" in row[0] and bool(_COMMENT.match(row[0]))


def _header(rows: Rows, keys: set[str]) -> tuple[tuple[bool, int, int], int]:
    """How good the best header is, and its position. With no known name, it is the widest row."""

    def merit(row: Sequence[Any]) -> tuple[bool, int, int]:
        known = len(_named(row, keys))
        words = sum(
            bool(cell_text(cell)) and not re.match(r"[-+.\d]", cell_text(cell)) for cell in row
        )
        return bool(known) and not is_comment(row), known, words

    merits = [merit(row) for _, row in rows[:_TOP]] or [(False, 0, 0)]
    best = max(merits)
    return best, merits.index(best)


def _sheet(origin: str, word: str, rows: Rows, keys: set[str]) -> Sheet:
    if not rows:
        raise ValueError(f"{origin} is empty. Save or export it again.")
    at = _header(rows, keys)[1]
    for (line, above), (_, below) in itertools.pairwise(rows[: at + 1]):
        named = [i for i in _named(above, keys).values() if i < len(below)]
        if len(named) > 1 and all(is_value(below[i]) for i in named) and not is_comment(above):
            raise ValueError(
                f"{origin} has a table at {word} {line} and another at {word} {rows[at][0]}. "
                "Keep one."
            )
    headers = [cell_text(cell) for cell in rows[at][1]]
    headers[0] = headers[0].lstrip("# ")
    body = [(line, row) for line, row in rows[at + 1 :] if not is_comment(row)]
    columns: list[Sequence[Any]] = [
        [row[i] if i < len(row) else "" for _, row in body] for i in range(len(headers))
    ]
    return Sheet(origin, headers, columns, [line for line, _ in body], word)


def _rejoined(row: list[str]) -> list[str]:
    """With each label such as `A[0,1]` in one cell, though it was typed without quotes."""
    whole: list[str] = []
    for cell in row:
        if whole and re.fullmatch(r"[\w# ]+\[[\d,]+", whole[-1]) and re.match(r"\d+(\]|$)", cell):
            whole[-1] = f"{whole[-1].rstrip(',')},{cell}"
        else:
            whole.append(cell)
    return whole


def split_text(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the line on which it starts."""
    if separator == " ":
        text = re.sub(r"(?m)^ +|(?<=^#) +|(?<! ) +$", "", text.replace("\t", " "))
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if joined := "".join(row).strip():
                yield line, _rejoined(row) if "[" in joined else row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"{path}, line {line}: a cell never ends. Close its quote.") from None


def _check_rows(sheet: Sheet, rows: Rows) -> None:
    """Refuse rows whose cells may have slipped into other columns, or into one another."""
    width, separator, body = len(sheet.headers), str(sheet.separator), set(sheet.lines)
    for line, row in rows:
        if line not in body:
            continue
        for cell in row if "\n" in "".join(row) else ():
            swallowed = (part.split(separator) for part in cell.split("\n")[1:])
            if any(len(cells) >= width and any(map(is_value, cells)) for cells in swallowed):
                raise ValueError(
                    f"{sheet.origin}, line {line}: a quote opens here and takes in the rows "
                    "below. Close it, or remove it."
                )
        more = len(row) > width and "".join(row[width:]).strip()
        commented = more and ("#" in row[width - 1][1:] or is_comment(row[width:]))
        if (more and not commented) or (separator == " " and len(row) < width):
            advice = "Give each column a name, and write NA for a missing value."
            if separator == ",":
                advice = "If numbers have decimal commas, put semicolons between the columns."
            raise ValueError(
                f"{sheet.origin}, line {line} has {len(row)} cells under {width} names. {advice}"
            )


def _from_text(path: Path, content: bytes, keys: set[str]) -> Sheet:
    best: Any = None
    for text, page in readings(path, content):
        start = text[:1_000_000]
        for separator in ";\t,| ":
            top: Rows = []
            with contextlib.suppress(ValueError):  # raised again below, if this is the separator
                top.extend(itertools.islice(split_text(path, start, separator), _TOP))
            merit, at = _header(top, keys)
            if separator == " ":  # a title has spaces too, but no row of numbers to match
                below = top[at + 1][1] if at + 1 < len(top) else ()
                if len(below) != len(top[at][1] if top else "-") or not any(map(is_value, below)):
                    continue
            if best is None or merit[:2] > best[0][:2] or (merit > best[0] and separator != " "):
                best = merit, text, separator, page
    merit, text, separator, page = best
    rows: Rows = list(split_text(path, text, separator))
    sheet = _sheet(str(path), "line", rows, keys)
    sheet.separator = separator
    if page and not "".join(sheet.headers).isascii():
        sheet.hint = " The file is not UTF-8, so its letters may be misread: save it as UTF-8."
    if any("?" in header for header in sheet.headers):
        sheet.hint = " A '?' may be a letter that was lost in saving: save as UTF-8, or as .xlsx."
    if merit[1]:
        _check_rows(sheet, rows)
    return sheet


def worksheets(path: Path, content: bytes) -> dict[str, Rows]:
    """The rows of each visible sheet. A formula that was never calculated stays as its text."""
    import openpyxl

    def read(values: bool) -> dict[str, list[Any]]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
        for page in pages:
            page.reset_dimensions()  # some programs record them wrongly
        return {page.title: list(page.iter_rows(values_only=not values)) for page in pages}

    def value(cell: Any, formula: Any) -> Any:
        return formula if cell.value is None and cell.data_type != "str" else cell.value

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist())
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not needed
            values, formulas = (read(True), read(False)) if size <= MOST_BYTES else ({}, {})
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(
            f"{path} is damaged, or is not an Excel workbook ({error}). Save it as .xlsx or CSV."
        ) from None
    if size > MOST_BYTES:
        raise ValueError(f"{path} unpacks to over {MOST_BYTES / 1e6:g} MB. Save the table as CSV.")
    books: dict[str, Rows] = {}
    for title, page in values.items():
        rows = (list(map(value, *pair)) for pair in zip(page, formulas[title], strict=True))
        books[title] = [(i + 1, row) for i, row in enumerate(rows) if any(map(cell_text, row))]
    return books


def _from_workbook(
    path: Path, content: bytes, title: str, names: set[str], keys: set[str]
) -> Sheet:
    pages = worksheets(path, content)
    if title and title not in pages:
        raise ValueError(f"In {path}: " + unknown("sheet", title, pages))
    sheets = [
        _sheet(f"{path}, sheet {name!r}", "row", rows, keys)
        for name, rows in pages.items()
        if name == title or (rows and not title)
    ]
    fitting = [
        sheet
        for sheet in sheets
        if any(any(map(is_value, sheet.columns[i])) for i in _named(sheet.headers, names).values())
    ]
    if len(fitting) > 1:
        raise ValueError(
            f"Several sheets of {path} could be the table ({listed(pages)}). Write {path}:SHEET."
        )
    return (fitting or sheets or [_sheet(str(path), "row", [], keys)])[0]


def _frame(data: Any) -> pd.DataFrame:
    if isinstance(data, xr.Dataset) and "trajectory" in data and "state" in data.dims:
        data = data["trajectory"]
    if isinstance(data, xr.DataArray):
        across = [dim for dim in data.dims if data[dim].dtype.kind in "OUT"]
        data = data.to_dataset(across[-1]) if across else data.to_dataset(name=data.name or "")
    if isinstance(data, xr.Dataset):
        return data.to_dataframe() if data.dims else data.expand_dims("sample").to_dataframe()
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError as error:
            raise ValueError(f"The table needs columns of equal length: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            "A table must be a path, a pandas or xarray object, or a mapping of columns, "
            f"not {type(data).__name__}."
        )
    return data


def _from_object(data: Any) -> Sheet:
    frame = _frame(data)
    named = [(cell_text(name), frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name not in (None, *frame.columns) or (name is None and index.dtype.kind in "mMO"):
            named.append((cell_text(name), index))
    columns: list[Sequence[Any]] = [
        [c.start_time if isinstance(c, pd.Period) else c for c in column.tolist()]
        for _, column in named
    ]
    sheet = Sheet("The table", [name for name, _ in named], columns, range(1, len(frame) + 1))
    sheet.labels = set(range(frame.shape[1], len(named)))
    sheet.keep(frame.notna().any(axis=1).to_numpy().nonzero()[0].tolist())
    return sheet


def opened(data: str | os.PathLike[str]) -> tuple[Path, bytes, str]:
    """The path of a file, its content, and the sheet in `file.xlsx:sheet`."""
    file, colon, title = os.fspath(data).rpartition(":")
    if not (colon and file.lower().endswith((".xlsx", ".xlsm"))):
        file, title = os.fspath(data), ""
    if not (path := Path(file).expanduser()).is_file():
        raise MissingFile(f"There is no data file {path}. Check the name and the folder.")
    content = read_bytes(path, MOST_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".numbers"):
        raise ValueError(
            f"{path} is a workbook in an old or other format, or has a password. "
            "Save it as plain .xlsx or CSV."
        )
    return path, content, title


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04")


def read_sheet(data: Any, names: Sequence[str], others: Sequence[str] = ()) -> Sheet:
    """The table whose header has some of `names`. Any `others` help to tell it from a title."""
    if not isinstance(data, str | os.PathLike):
        return _from_object(data)
    path, content, title = opened(data)
    known = {header_key(arrays.split(name)[0]) for name in names}
    keys = known | set(map(header_key, others))
    if is_workbook(content):
        return _from_workbook(path, content, title, known, keys)
    return _from_text(path, content, keys)
