"""The values that `--set` gives: numbers, formulas for starts, and arrays."""

from typing import Any

import numpy as np

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.system import arrays, system_of
from jaxeco.system.start_formulas import StartFormula


def number_or_table(text: str, where: str) -> Any:
    """A number, or the array in a file."""
    from jaxeco.io.tables.matrices import is_table, read_array

    return read_array(text).values if is_table(text) else o.number(text, where)


def _value(label: str, text: str, shape: arrays.Shape) -> Any:
    """For an array: a table, rows such as `1,2;3,4`, or one number for every entry."""
    from jaxeco.io.tables.matrices import is_table, read_array

    where = f"--set {label}={text}"
    if not shape:
        return o.number(text, where)
    if is_table(text):
        return read_array(text, shape).values
    rows = [[o.number(x, where) for x in row.split(",")] for row in text.split(";")]
    if [*map(len, rows)] == [1]:
        return np.full(shape, rows[0][0])
    if [*map(len, rows)] != [shape[-1]] * int(np.prod(shape[:-1])):
        raise ValueError(
            f"In {where}: {label} has shape {shape}. Give one number for all its entries, a table, "
            "or every entry, with commas within rows and semicolons between them."
        )
    return np.reshape(rows, shape)


def _is_formula(text: str) -> bool:
    from jaxeco.io.tables.matrices import is_table

    try:
        [float(part) for part in text.replace(";", ",").split(",")]
    except ValueError:
        return any(map(str.isalpha, text)) and not is_table(text)
    return False


def with_values(model: "je.Model", texts: dict[str, str]) -> "je.Model":
    """A start that holds a name is a formula."""
    shapes = system_of(model).shapes
    formulas = {k: x for k, x in texts.items() if k in model.states and _is_formula(x)}
    defined = dict(getattr(system_of(model).function, "definitions", ()))  # `replace` refuses these
    for label in (label for label in texts if label not in defined):
        arrays.resolved(label, shapes, "state or parameter")
    numbers = {k: _value(k, x, shapes.get(k, ())) for k, x in texts.items() if k not in formulas}
    for label in numbers:
        if (name := arrays.split(label)[0]) in formulas:
            raise ValueError(f"--set gives {name} a formula, so it cannot set {label} too.")
    model = model.replace(**numbers)
    for name, text in formulas.items():
        start = StartFormula.from_text(
            name, text, system_of(model).function, [*model.states], model.params
        )
        if (shape := np.shape(start.value(model.params))) != shapes[name]:
            raise ValueError(
                f"In --set {name}={text}: that has shape {shape}, and {name} has shape "
                f"{shapes[name]}. Write it in parameters of that shape."
            )
    if not formulas:
        return model
    return model._rebuilt(states={**model.states, **model.start_formulas, **formulas})
