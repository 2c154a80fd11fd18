"""Numbers and tables as plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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


def span(low: Any, high: Any) -> str:
    return cell(low) if cell(low) == cell(high) else f"{cell(low, 4)} to {cell(high, 4)}"


def spread(values: np.ndarray) -> str:
    values = np.asarray(values)[values == values]
    return span(values.min(), values.max()) if values.size else "-"
