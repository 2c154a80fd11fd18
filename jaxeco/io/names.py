"""Names for the arrays of a Zarr store, each of which is a folder.

macOS and Windows take `e` and `E` for one folder, and Windows refuses `con` or `aux`. Stores are
copied between machines, so such an array gets a suffix on every system.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import xarray as xr

TRUE_NAME = "jaxeco_name"
"""The attribute that holds a renamed array's own name."""
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKD", name).casefold()


def portable(result: xr.Dataset, taken: Iterable[str] = ()) -> xr.Dataset:
    """`result` with names that no disk confuses with each other, nor with those `taken`."""
    used, result = set(map(_folded, taken)), result.copy()
    for name in map(str, [*result.data_vars, *result.coords]):
        stored, copy = name, 1
        while _folded(stored) in used or _DEVICE.fullmatch(_folded(stored)):
            stored = f"{name}-{(copy := copy + 1)}"
        used.add(_folded(stored))
        if stored != name:
            result = _renamed(result, name, stored, result[name].attrs | {TRUE_NAME: name})
    return result


def restored(result: xr.Dataset) -> xr.Dataset:
    """The inverse of `portable`."""
    for stored, variable in dict(result.variables).items():
        attrs = dict(variable.attrs)
        if name := attrs.pop(TRUE_NAME, None):
            result = _renamed(result, stored, name, attrs)
    return result


def _renamed(result: xr.Dataset, old: Any, new: str, attrs: dict[Any, Any]) -> xr.Dataset:
    """Rename a variable but not its dimension."""
    variable, rest = result[old].variable.to_base_variable(), result.drop_vars(old)
    variable.attrs = attrs
    return (rest.assign_coords if old in result.coords else rest.assign)({new: variable})
