"""Arrays of states and of parameters, and the labels of their entries: `N[3]`, `A[0,1]`."""

import collections
import functools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxeco._messages import as_declared, listed, unknown

Shape = tuple[int, ...]
Shapes = Mapping[str, Shape]
_ENTRY = re.compile(r"\s*([^\W\d]\w*)\s*\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]\s*")


def label(name: str, index: Iterable[int]) -> str:
    """That of an entry; with no index, the name itself."""
    return f"{name}[{text}]" if (text := ",".join(map(str, index))) else name


def labels(name: str, shape: Shape) -> list[str]:
    """Those of all the entries, in C order. A number has just its name."""
    return [label(name, index) for index in np.ndindex(shape)]


def axes(name: str, count: int) -> list[str]:
    """The dimensions of an array in a result."""
    return [f"{name}_axis{i}" for i in range(count)]


def split(text: Any) -> tuple[str, Shape]:
    """The name and the index in a label. A plain name has no index."""
    if match := _ENTRY.fullmatch(str(text)):
        return match[1], tuple(map(int, match[2].split(",")))
    return text, ()


def checked_index(name: str, index: Shape, shape: Shape) -> Shape:
    """`index`, counted from the front, if it is that of an entry."""
    if not shape:
        raise ValueError(f"{name} is one number, so there is no {label(name, index)}.")
    if len(index) != len(shape) or not all(-n <= i < n for i, n in zip(index, shape, strict=True)):
        first, last = label(name, [0] * len(shape)), label(name, (n - 1 for n in shape))
        raise ValueError(f"There is no {label(name, index)}. Entries run from {first} to {last}.")
    return tuple(i % n for i, n in zip(index, shape, strict=True))


def resolved(text: Any, shapes: Shapes, what: str, where: str = "") -> tuple[str, Shape]:
    """The name and the index that `text` selects: a `what`, in the argument `where`."""
    name, index = split(text)
    try:
        if not isinstance(name, str) or (name := as_declared(name, shapes)) not in shapes:
            raise ValueError(unknown(what, name, shapes))
        return name, index and checked_index(name, index, shapes[name])
    except ValueError as error:
        raise ValueError(f"In `{where}`: " * bool(where) + str(error)) from None


def selected(given: Iterable[Any], shapes: Shapes, what: str, where: str = "") -> list[str]:
    """The labels that some names and entries stand for. An array stands for all its entries."""
    found = []
    for text in [given] if isinstance(given, str) else given:
        name, index = resolved(text, shapes, what, where)
        found += [label(name, index)] if index else labels(name, shapes[name])
    return found


def by_label(given: Mapping[Any, Any], shapes: Shapes, what: str, where: str) -> dict[str, Any]:
    """With an array's value repeated for each entry, unless that entry has one of its own."""
    arrays_first = sorted(given, key=lambda text: bool(split(text)[1]))
    return {k: given[text] for text in arrays_first for k in selected([text], shapes, what, where)}


def one_label(text: Any, shapes: Shapes, what: str, where: str = "") -> str:
    """The label of the number that `text` selects."""
    name, index = resolved(text, shapes, what, where)
    if shapes[name] and not index:
        raise ValueError(
            f"{name} is an array. Choose an entry, as in {label(name, [0] * len(shapes[name]))}, "
            "or give it a factor that is a parameter of its own."
        )
    return label(name, index)


def with_entries(array: Any, entries: Mapping[Shape, Any]) -> Any:
    """`array` with other values at some indices. A scatter would slow the stepper's whole loop."""
    source = np.full(np.shape(array), -1)
    for number, index in enumerate(entries):
        source[index] = number
    if len(entries) > 4:
        return jnp.where(source < 0, array, jnp.stack([*entries.values()])[np.maximum(source, 0)])
    for number, value in enumerate(entries.values()):
        array = jnp.where(source == number, value, array)
    return array


def merged(params: Mapping[str, Any]) -> dict[str, Any]:
    """`params`, where those that are named like `A[0,1]` have been put into their arrays."""
    entries: dict[str, dict[Shape, Any]] = collections.defaultdict(dict)
    for text in params:
        if text.endswith("]"):
            name, index = split(text)
            entries[name][index] = params[text]
    return {**params, **{name: with_entries(params[name], own) for name, own in entries.items()}}


@functools.lru_cache(maxsize=256)
def _tuple_type(names: tuple[str, ...]) -> Any:
    return collections.namedtuple("States", names, rename=True)


def unpacked(y: Any, shapes: Shapes) -> Any:
    """A vector of states as a named tuple, with an array or a number for each declared state."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    parts = [
        y[end - math.prod(shape) : end].reshape(shape) if shape else y[end - 1]
        for end, shape in zip(ends, shapes.values(), strict=True)
    ]
    return _tuple_type(tuple(shapes))(*parts)


def packed(parts: list[Any], shapes: Shapes) -> Any:
    """One vector, from what a function returned for each declared state."""
    if len(parts) != len(shapes):
        raise ValueError(
            f"The model has {len(shapes)} state(s) ({listed(shapes)}) but its function returned "
            f"{len(parts)} value(s). Return a tuple with one rate for each, in that state's shape."
        )
    for part, (name, shape) in zip(parts, shapes.items(), strict=True):
        if part.shape != shape and not (part.size == 1 == math.prod(shape)):
            raise ValueError(
                f"{name} has shape {shape}, but the model function gives it a rate of shape "
                f"{part.shape}. Give one rate for each entry; the product with a matrix is `@`."
            )
    return jnp.concatenate([part.ravel() for part in parts])
