"""A vector or a matrix from a table, with or without names for its rows and columns."""

import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxeco._messages import JaxecoWarning, listed, unknown
from jaxeco.io.tables import cells, sheets
from jaxeco.io.tables.columns import decimal_marks
from jaxeco.io.tables.sheets import Rows, cell_text
from jaxeco.io.text import readings
from jaxeco.system.arrays import Shape

_FILE = re.compile(r"(?i).+\.(csv|tsv|txt|xls[xm](:.+)?)")
_QUOTED = re.compile(r'"[^"\n]*"')
_CLASS = re.compile(r"\d+ ?(\+|[-\u2013_] ?\d+|[a-z]{2}.*)( ?[a-z]+)?")  # of ages: 0-4, 65+, 1st
_WHOLE = re.compile(r"-?\d+")


class Array(NamedTuple):
    """The numbers in a table, and the names along whichever axes have any."""

    values: np.ndarray
    names: list[list[str]]
    origin: str


class _Reading(NamedTuple):
    """Rows of equal length, and how many rows and columns are taken to be names: 0 or 1."""

    origin: str
    rows: Rows
    separator: str | None
    top: int = 0
    left: int = 0

    @property
    def shape(self) -> Shape:
        height, width = len(self.rows) - self.top, len(self.rows[0][1]) - self.left
        return (height * width,) if 1 in (height, width) else (height, width)

    def place(self, line: int) -> str:
        return f"{self.origin}, {'line' if self.separator else 'row'} {line}"


def is_table(text: Any) -> bool:
    """Whether `text` is the name of a file that may hold a table."""
    return isinstance(text, str) and bool(_FILE.fullmatch(text))


def _is_name(cell: Any) -> bool:
    if not isinstance(cell, str) or cell.startswith(("=", "#")):  # as a faulty formula does
        return False
    value = cells.is_value(cell) and not _CLASS.fullmatch(cell.strip())
    return not (value or cells.is_missing(cell) or _words(cell) == ["inf"])


def _words(cell: Any) -> list[str]:
    return re.findall(r"[^\W_]+", cell_text(cell).casefold())


def _separators(text: str) -> list[str]:
    """Those that the text may have. A semicolon stands for none, if each line may be one number."""
    lines = [x.strip(" ") for x in _QUOTED.sub('""', text).split("\n") if x.strip()]
    lines = [x for x in lines if not sheets.is_comment([x])] or [""]
    for separator in ";\t|":
        if separator in lines[-1] or sum(separator in x for x in lines) > len(lines) / 2:
            return [separator]
    body = lines[len(lines) > 1 :]
    separator = "," if any("," in x for x in body) else " "
    if all(re.search(r'[\d"] +([-+]?[\d.,]+([eE][-+]?\d+)?|"")$', x) for x in body):
        separator = " "
    elif all(re.search(r"[^, ] +[-+]?\d+,\d+$", x) for x in body):
        return [",", " "]  # as in `plot 1,5`
    elif separator == " " and not any(" " in x for x in body):
        return [";"]
    first = cells.is_number(lines[0]) or (_is_name(lines[0]) and separator not in lines[0])
    return [separator, *[";"] * (first and all(map(cells.is_number, body)))]


def _layouts(source: str, sheet: str) -> Iterator[_Reading]:
    """The ways in which the file may be cut into cells."""
    path, content, title = sheets.opened(source)
    if not sheets.is_workbook(content):
        if sheet:
            raise ValueError(f"{path} is text, and has no sheets. Leave `sheet` out.")
        text = re.sub(r"(?i)\Asep=.\n", "\n", next(readings(path, content))[0])
        for separator in _separators(text):
            yield _Reading(str(path), [*sheets.split_text(path, text, separator)], separator)
        return
    pages = {name: rows for name, rows in sheets.worksheets(path, content).items() if rows}
    if (title := sheet or title) and title not in pages:
        raise ValueError(f"In {path}: " + unknown("sheet", title, pages))
    if not title and len(pages) != 1:
        raise ValueError(f"{path} has the sheets {listed(pages)}. Write {Path(path).name}:SHEET.")
    title = title or next(iter(pages))
    yield _Reading(f"{path}, sheet {title!r}", pages[title], None)


def _rectangle(table: _Reading, headed: bool) -> _Reading:
    """Without comments, titles and empty margins. A header may be a comment if it is `headed`."""
    comments = [(line, row) for line, row in table.rows if sheets.is_comment(row)]
    rows = [(line, list(row)) for line, row in table.rows if not sheets.is_comment(row)]
    for at, (_, row) in enumerate(rows):
        if len(filled := [x for x in row if cell_text(x)]) > 1 or not _is_name(filled[0]):
            rows = rows[at:] if all(map(_is_name, filled)) else rows[max(at - 1, 0) :]
            break
    else:
        raise ValueError(f"{table.origin} holds no numbers. Check that it is the right file.")
    above = [(line, row) for line, row in comments if line < rows[0][0]]
    if headed and above and not all(map(_is_name, filter(cell_text, rows[0][1]))):
        rows.insert(0, (above[-1][0], [above[-1][1][0].lstrip("# "), *above[-1][1][1:]]))
    used = {i for _, row in rows for i, cell in enumerate(row) if cell_text(cell)}
    rows = [(line, row[min(used) : max(used) + 1]) for line, row in rows]
    width, skipped = max(len(row) for _, row in rows), {line for line, _ in comments}
    if table.separator is None:
        rows = [(line, row + [None] * (width - len(row))) for line, row in rows]
    (line, first), side = rows[0], [row[0] for _, row in rows[1:] if row]
    named = all(map(_is_name, first)) or _counts(first) or first == side
    numbered = (
        all(map(_is_name, side))
        or first == side
        or (_counts(side) and (side[0] == "1" or _counts(first)))
    )
    if named and numbered and {len(row) for _, row in rows[1:]} == {len(first) + 1}:
        rows[0] = line, ["", *first]  # R writes nothing above the names of the rows
    for (before, other), (line, row) in itertools.pairwise(rows):
        if len(row) != len(other):
            raise ValueError(
                f"{table.place(line)} has {len(row)} cell(s), and line {before} has {len(other)}. "
                "Give every row as many, and remove any notes."
                + " If numbers have decimal commas, put semicolons between the columns."
                * (table.separator == ",")
            )
    lines = [line for line, _ in rows[any(map(_is_name, rows[0][1])) :]]
    gaps = [a + 1 for a, b in itertools.pairwise(lines) if b > a + 1 and a + 1 not in skipped]
    spaced = len(gaps) == len(lines) - 1 > (width == 1)  # some files are double-spaced
    if gaps and not spaced and not all(map(_is_name, side)):  # a named row cannot go missing
        raise ValueError(f"{table.place(gaps[0])} is empty. Fill it in, or delete it.")
    return table._replace(rows=[*rows])


def _counts(line: Sequence[Any]) -> bool:
    """Whether cells are numbered as pandas and R number them."""
    texts = list(map(cell_text, line))
    return any(texts == [str(i + first) for i in range(len(line))] for first in (0, 1))


def _may_name(line: Sequence[Any]) -> bool:
    """Whether cells are words, or could be labels: all different, and none a fraction or empty."""
    texts = list(map(cell_text, line))
    fraction = any(cells.is_number(x) and not _WHOLE.fullmatch(x) for x in texts)
    distinct = len(set(texts)) == len(texts) and all(texts)
    return bool(texts) and (all(map(_is_name, line)) or (distinct and not fraction))


def _readings(table: _Reading) -> tuple[list[_Reading], list[_Reading]]:
    """Those that the cells suggest, and all that would drop no row or column of plain numbers."""
    head, side = table.rows[0][1], [row[0] for _, row in table.rows]
    blank, word = not cell_text(head[0]), _is_name(head[0])
    same = [*map(cell_text, head)] == [*map(cell_text, side)]

    def options(line: Sequence[Any], across: Sequence[Any]) -> tuple[int, ...]:
        """Whether the first row, or the first column, holds names."""
        if len(across) == 1:
            return (0,)
        if all(map(_is_name, line[1:] or line)):
            return (1,)
        numbered = _counts(line[1:]) or (same and _may_name(line[1:]))
        if line[1:] and blank:
            return (1,) if numbered or all(map(_is_name, across[1:])) else (0,)
        if line[1:] and word:
            return (0, 1) if numbered and len(line) > 2 else (0,)
        return (0, 1) if _counts(line) and (line[1:] or cell_text(line[0]) == "0") else (0,)

    likely = [
        table._replace(top=top, left=left)
        for top, left in itertools.product(options(head, side), options(side, head))
    ]
    allowed = [
        table._replace(top=top, left=left)
        for top, left in itertools.product((0, 1), repeat=2)
        if not any(
            taken and (len(across) == 1 or all(cells.is_number(cell_text(x)) for x in line))
            for taken, line, across in ((top, head, side), (left, side, head))
        )
    ]
    return [x for x in likely if x.top or x.left or not word] or likely, allowed


def _size(shape: Shape) -> str:
    return f"size = {shape[0] if len(shape) == 1 else list(shape)}"


def _chosen(tables: list[_Reading], shape: Shape | None) -> _Reading:
    found = [_readings(table) for table in tables]
    likely, allowed = ([x for pair in found for x in pair[i]] for i in (0, 1))
    if shape is not None:
        wanted = tuple(n for n in shape if n != 1) or (1,)
        fitting = [x for x in likely if x.shape == wanted]
        if not fitting and (fitting := [x for x in allowed if x.shape == wanted]):
            sides = " and ".join(["row"] * fitting[0].top + ["column"] * fitting[0].left)
            note = f"To fit its size, the first {sides} of {fitting[0].origin} counted as names."
            if sides:
                warnings.warn(note, JaxecoWarning, stacklevel=2)
        if not fitting:
            _numbers(likely[0])
            raise ValueError(
                f"{likely[0].origin} holds an array of shape {likely[0].shape}, and {shape} is "
                "needed. Check its rows and columns."
            )
        likely = fitting
    if len(likely) > 1:
        doubt = "its first row or column holds values, or only labels the others"
        if len({x.separator for x in likely}) > 1:
            doubt = "a comma or a space stands within a number, as in 0,5, or between two"
        sizes = " or ".join(dict.fromkeys(_size(x.shape) for x in likely))
        advice = f"Beside `table` in the model file, write {sizes}."
        if len({x.shape for x in likely}) < len(likely):
            advice = "Write values with decimal points, and names as words."
        place = likely[0].place(likely[0].rows[0][0])
        raise ValueError(f"{place}: cannot tell whether {doubt}. {advice}")
    return likely[0]


def _numbers(table: _Reading, only: int | None = None) -> np.ndarray:
    """`(row, column)`: all that is not a name, or `only` one column."""
    body, notes = table.rows[table.top :], list[str]()
    used = range(table.left, len(table.rows[0][1])) if only is None else [only]
    columns = [[row[i] for _, row in body] for i in used]
    marks, found = decimal_marks(columns, table.separator, table.origin, notes), []
    for i, column in zip(used, columns, strict=True):
        try:
            found.append(cells.to_numbers(column, marks))
            for row in np.flatnonzero(np.isnan(found[-1])).tolist():
                raise cells.BadCell(row, "")
        except cells.BadCell as error:
            text, advice = cell_text(column[error.row]), str(error)
            if text.startswith("="):
                advice = "The formula has no stored value. Open it in a spreadsheet, and save it."
            elif not cells.is_number(text):
                advice = "Every entry needs a finite number, so write 0 where there is none."
                if only is None and not i and len(used) > 1 and any(map(_is_name, column[1:])):
                    advice = "Keep one header, and begin every row below it with a name, or none."
                elif not error.row and not table.top:
                    advice += " If this row or column holds names, give the array's `size`."
                elif only is None and table.top and all(map(_is_name, column)):
                    advice = "Keep one column of names, or choose a `column` of numbers."
            heading = f" ({cell_text(table.rows[0][1][i])!r})" * table.top
            holds = f"holds {text!r:.60}" if text else "is empty"
            raise ValueError(
                f"{table.place(body[error.row][0])}: column {i + 1}{heading} {holds}. {advice}"
            ) from None
    for note in notes:
        warnings.warn(note, JaxecoWarning, stacklevel=2)
    return np.column_stack(found)


def _column(table: _Reading, name: str) -> tuple[np.ndarray, list[list[str]]]:
    headers = [cell_text(cell) for cell in table.rows[0][1]]
    found = [i for i, x in enumerate(headers) if x == name] or [
        i
        for i, x in enumerate(headers)
        if sheets.header_key(sheets.without_unit(x)) == sheets.header_key(name)
    ]
    if not found or len(table.rows) < 2:
        raise ValueError(f"{table.origin}: " + unknown("column", name, filter(None, headers)))
    if len(found) > 1:
        raise ValueError(f"{table.origin} has {len(found)} columns called {name!r}. Keep one.")
    columns = zip(*(row for _, row in table.rows[1:]), strict=True)
    names = [[*map(cell_text, x)] for x in columns if all(map(_is_name, x))]
    return _numbers(table._replace(top=1), found[0])[:, 0], names[:1]


def check_order(names: Sequence[str], others: Sequence[str], first: str, second: str) -> None:
    """Refuse two axes that have the same names in different orders. `first` and `second` say where.

    Spaces and points are set aside, since R turns the one into the other.
    """
    ours, theirs = ([tuple(_words(x)) for x in axis] for axis in (names, others))
    shared = set(ours) & set(theirs)
    moved = [
        i for i, (a, b) in enumerate(zip(ours, theirs, strict=False)) if a != b and a in shared
    ]
    if not moved or len(ours) != len(theirs):
        return
    i = moved[0]
    text = f"Number {i + 1} of {first} is {names[i]!r}, but of {second} it is {others[i]!r}."
    if sorted(ours) == sorted(theirs):
        raise ValueError(f"{text} Entries go by position, so put the names in one order.")
    if _is_name(names[i]):
        warnings.warn(f"{text} They were taken by position.", JaxecoWarning, stacklevel=2)


def read_array(
    source: str | os.PathLike[str], shape: Shape | None = None, column: str = "", sheet: str = ""
) -> Array:
    """The numbers in a file, or in one `column` of it. One row or one column makes a vector.

    `shape`, if it is known, decides between the ways in which the file could be read.
    """
    tables, errors = [], []
    for layout in _layouts(os.fspath(source), sheet):
        try:
            tables.append(_rectangle(layout, bool(column)))
        except ValueError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    if column:
        values, names = _column(table := tables[-1], column)
        if shape not in (None, values.shape):
            raise ValueError(f"{table.origin} has {len(values)} rows, and {shape} is needed.")
    else:
        values = _numbers(table := _chosen(tables, shape)).reshape(shape or table.shape)
        head = [cell_text(cell) for cell in table.rows[0][1][table.left :]] * table.top
        side = [cell_text(row[0]) for _, row in table.rows[table.top :]] * table.left
        check_order(side, head, f"the rows of {table.origin}", "its columns")
        names = [axis for axis in (side, head) if len(axis) > 1]
    for axis in names:
        if _words(axis[-1]) in (["total"], ["totals"], ["sum"], ["grand", "total"], ["mean"]):
            raise ValueError(f"{table.origin} ends with {axis[-1]!r}. Delete that row or column.")
    return Array(values, names, table.origin)
