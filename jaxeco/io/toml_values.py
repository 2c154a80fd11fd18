"""The starts and parameters of a TOML file: arrays given by a size, a table, or entry by entry."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxeco._messages import concerning, unknown
from jaxeco.io.tables.matrices import Array, check_order, is_table, read_array
from jaxeco.system import arrays, check_values

_KEYS = ("size", "value", "table", "column", "sheet")
_MOST_ENTRIES = 25_000_000


def _shape(name: str, size: Any) -> arrays.Shape:
    shape = tuple(size) if isinstance(size, list) else (size,)
    if not shape or not all(type(n) is int and n > 0 for n in shape):
        raise ValueError(f"The size of {name} must be like 50 or [3, 4], not {size!r:.60}.")
    if math.prod(shape) > _MOST_ENTRIES:
        raise ValueError(f"{name} has over {_MOST_ENTRIES:,} entries. Check its size.")
    return shape


def _described(name: str, given: Mapping[str, Any], folder: Path) -> Array:
    for key in given.keys() - _KEYS:
        raise ValueError(f"In {name}: " + unknown("key", key, _KEYS))
    shape = _shape(name, given["size"]) if "size" in given else None
    if shape and given.keys() == {"size", "value"}:
        if np.ndim(value := check_values(name, given["value"], population=False)):
            raise ValueError(f"The value of {name} must be one number. Or write {name} = [...].")
        return Array(np.full(shape, value), [], "")
    if "table" not in given or "value" in given:
        raise ValueError(
            f'Write {name} = {{ size = 50, value = 0.2 }}, or {name} = {{ table = "{name}.csv" }}.'
        )
    if not is_table(file := given["table"]):
        raise ValueError(f"The table of {name} must be a .csv, .tsv, .txt or .xlsx file in quotes.")
    column, sheet = (str(given.get(key, "")) for key in ("column", "sheet"))
    return read_array(folder / Path(file.replace("\\", "/")).expanduser(), shape, column, sheet)


def _check_rows(name: str, rows: list[Any]) -> None:
    lengths = [len(row) if isinstance(row, list) else 0 for row in rows]
    for i in (i for i, length in enumerate(lengths) if length != lengths[0]):
        raise ValueError(
            f"The rows of {name} differ: {name}[0] is {rows[0]!r:.40}, and {name}[{i}] is "
            f"{rows[i]!r:.40}. Give each as many entries."
        )


def _set_entry(values: dict[str, Any], label: str, value: Any) -> None:
    name, index = arrays.split(label)
    if isinstance(values.get(name, ""), str):
        raise ValueError(
            f"{label} needs numbers for the rest, as in {name} = {{ size = 50, value = 0 }}."
        )
    if np.ndim(value := check_values(label, value, population=False)):
        raise ValueError(f"{label} takes one number.")
    array = values[name] = np.array(check_values(name, values[name], population=False))
    array[arrays.checked_index(name, index, array.shape)] = value


def read_values(content: Mapping[str, Any], folder: Path) -> dict[str, dict[str, Any]]:
    """`states` and `params` as a model takes them. Tables are sought from `folder`."""
    found: dict[str, dict[str, Any]] = {}
    axes: dict[tuple[str, ...], tuple[str, str, str]] = {}
    for table in ("states", "params"):
        values, given = found.setdefault(table, {}), content.get(table, {})
        for name in sorted(given, key=lambda name: bool(arrays.split(name)[1])):
            with concerning(table, name):
                value = {"table": given[name]} if is_table(given[name]) else given[name]
                if arrays.split(name)[1]:
                    _set_entry(values, name, value)
                elif isinstance(value, dict):
                    values[name], names, origin = _described(name, value, folder)
                    axes |= {tuple(axis): (table, name, origin) for axis in names}
                else:
                    _check_rows(name, value if isinstance(value, list) else [])
                    values[name] = value
    for (first, (*_, one)), (second, (table, name, other)) in itertools.combinations(
        axes.items(), 2
    ):
        if one != other:
            with concerning(table, name):
                check_order(first, second, f"the names in {one}", f"those in {other}")
    return found
