"""A Takagi-Sugeno form as the user gives it: premises, a matrix, a box and perhaps bounds."""

import inspect
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxeco import catalogue
from jaxeco._messages import listed, unknown
from jaxeco.io.results import MissingFile
from jaxeco.system import Model, check_interval, check_values, system_of
from jaxeco.system.system import Parameters
from jaxeco.system.text.equations import Equations
from jaxeco.system.text.expression import is_name, names_in, parse

_KEYS = {
    **{"premises": dict, "matrix": list, "box": dict, "bounds": dict},
    **{"description": str, "source": str},
}


@dataclass(frozen=True)
class _Formula:
    """Text in some names and the parameters, with those of the model's definitions that fit."""

    equations: Equations
    names: tuple[str, ...]

    @classmethod
    def read(cls, where: str, text: Any, model: Model, names: Sequence[str]) -> "_Formula":
        function, known = system_of(model).function, [*names, *model.param_names]
        left = dict(function.definitions) if isinstance(function, Equations) else {}
        usable: dict[str, str] = {}
        for _ in left:
            for name, body in left.items():
                if name not in names and {*names_in(parse(body))} <= {*known, *usable, "pi"}:
                    usable[name] = body
        spare = "_" * (1 + max(map(len, [*known, *usable]), default=0))
        try:
            if isinstance(text, bool) or not isinstance(text, str | int | float | np.number):
                raise TypeError(f"expected a number, text or a function, not {text!r:.40}.")
            for name in names_in(parse(str(text))):
                if name not in (*known, *usable, "pi"):
                    if name == "t" or name in model.state_names or name in left:
                        raise ValueError(f"{name} cannot be used here. Use {listed(known)}.")
                    raise ValueError(unknown("name", name, [*known, *usable]))
            return cls(Equations.from_text({spare: str(text)}, usable, [spare], known), (*names,))
        except (ValueError, TypeError) as error:
            raise type(error)(f"In {where}: {error}") from None

    def __call__(self, *arguments: Any) -> Any:
        *_, values, p = arguments
        scope = {**vars(p), **{name: values[i] for i, name in enumerate(self.names)}}
        return self.equations(0.0, [0.0], Parameters(scope))[0]

    def __str__(self) -> str:
        return self.equations.rates[0][1]


def _describe(function: Any) -> str:
    named = getattr(function, "__qualname__", type(function).__name__)
    return str(function) if isinstance(function, _Formula) else named


@dataclass(frozen=True)
class Premise:
    """One premise. As a model function, it gives its value as the rate of every state."""

    name: str
    function: Callable[..., Any]

    def __call__(self, t: Any, y: Any, p: Any) -> list[Any]:
        try:
            inspect.signature(self.function).bind(t, y, p)
        except TypeError:
            raise TypeError(
                f"The premise {self.name} must take (t, y, p), as a model does."
            ) from None
        value = self.function(t, y, p)
        if value is None or isinstance(value, tuple | list | str) or jnp.size(value) != 1:
            raise ValueError(f"The premise {self.name} must return one number.")
        return [jnp.reshape(value, ())] * len(y)

    def __str__(self) -> str:
        return _describe(self.function)


@dataclass(frozen=True)
class Matrix:
    """The state matrix as a function `(z, p)` of the premises and the parameters."""

    entries: Any  # one function, or rows of them
    size: int

    def __call__(self, z: Any, p: Any) -> Any:
        try:
            whole = callable(self.entries)
            rows = self.entries(z, p) if whole else [[f(z, p) for f in r] for r in self.entries]
            if _is_list(rows) and len({len(r) if _is_list(r) else 0 for r in rows}) > 1:
                raise ValueError("The matrix's rows differ in length. Give a square matrix.")
            matrix = jnp.asarray(rows)
        except TypeError as error:
            raise TypeError(
                "The matrix, or an entry of it, must be a JAX function (z, p) of the premises and "
                f"the parameters: {str(error).splitlines()[0]}"
            ) from error
        if matrix.shape != (self.size, self.size) or jnp.iscomplexobj(matrix):
            raise ValueError(
                f"The matrix must be real and {self.size} by {self.size}, with a row for each "
                f"state, not {matrix.dtype} of shape {matrix.shape}."
            )
        return matrix.astype(float)

    @property
    def text(self) -> Any:
        """What a result records."""
        if callable(self.entries):
            return _describe(self.entries)
        return [[_describe(entry) for entry in row] for row in self.entries]


class Form(NamedTuple):
    """A checked form. `box` is `(state, 2)`, and `bounds` holds only those that were given."""

    premises: tuple[Premise, ...]
    matrix: Matrix
    box: np.ndarray
    bounds: dict[str, tuple[float, float]]


def _load(source: Any) -> dict[str, Any]:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"`form` must be a catalogue name or a path, not {type(source).__name__}.")
    if os.fspath(source) in catalogue.form_names():
        return catalogue.form(os.fspath(source))
    path = Path(source).expanduser()
    if path.suffix.lower() != ".toml":
        raise ValueError(unknown("form", str(source), catalogue.form_names()) + " Or a .toml file.")
    if not path.is_file():
        raise MissingFile(f"There is no form file {path}. Check the name and the folder.")
    try:
        content = tomllib.loads(path.read_text("utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is not valid UTF-8 TOML: {error}. Text needs quotes.") from None
    for key, value in content.items():
        if key not in _KEYS:
            raise ValueError(f"{path}: " + unknown("key", key, _KEYS))
        if not isinstance(value, _KEYS[key]):
            wanted = {dict: "a table", list: "a list of rows", str: "text"}[_KEYS[key]]
            raise ValueError(f"{path}: `{key}` must be {wanted}.")
        if isinstance(value, dict) and "matrix" in value and "matrix" not in content:
            raise ValueError(f"{path}: `matrix` is inside [{key}]. Move it above the first table.")
    return content


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def _premises(model: Model, given: Any) -> tuple[Premise, ...]:
    if isinstance(given, list | tuple):
        given = {f"z{i}": premise for i, premise in enumerate(given, 1)}
    if not isinstance(given, Mapping):
        raise TypeError('`premises` maps names to text or functions, as in {"z": "N/(1 + N)"}.')
    for name in given:
        if not is_name(name) or name in (*model.param_names, "t"):
            raise ValueError(
                f"{name!r} cannot name a premise. Use letters, digits and underscores, and a name "
                "that is neither t nor a parameter's."
            )
    return tuple(
        Premise(k, v if callable(v) else _Formula.read(f"premise {k}", v, model, model.state_names))
        for k, v in given.items()
    )


def _matrix(model: Model, given: Any, names: Sequence[str]) -> Matrix:
    n = len(model.state_names)
    if callable(given):
        return Matrix(given, n)
    if not (
        _is_list(given) and len(given) == n and all(_is_list(r) and len(r) == n for r in given)
    ):
        raise ValueError(
            f"The matrix must be {n} rows of {n} entries, in the order of the states "
            f"({listed(model.state_names)}), or a function (z, p)."
        )

    def entry(i: int, j: int) -> Any:
        value, where = given[i][j], f"row {i + 1}, column {j + 1} of the matrix"
        value = value.item() if hasattr(value, "item") else value
        return value if callable(value) else _Formula.read(where, value, model, names)

    return Matrix(tuple(tuple(entry(i, j) for j in range(n)) for i in range(n)), n)


def _ends(what: str, given: Any, model: Model, scope: Mapping[str, float]) -> Any:
    """A pair whose ends may be text in the parameters and in `scope`."""
    if not isinstance(given, list | tuple):
        return given
    values, p = np.array(list(scope.values())), Parameters(dict(model.params))
    return [
        float(_Formula.read(what, end, model, list(scope))(values, p))
        if isinstance(end, str)
        else end
        for end in given
    ]


def _box(model: Model, given: Mapping[str, Any]) -> np.ndarray:
    for name in given.keys() - set(model.state_names):
        raise ValueError("In `box`: " + unknown("state", name, model.state_names))
    rows = []
    for name in model.state_names:
        if name not in given:
            raise ValueError(f'The box needs a range for every state, as in {{"{name}": (0, 10)}}.')
        what = f"The box's range of {name}"
        rows.append(check_interval(what, _ends(what, given[name], model, {})))
        if rows[-1][0] < 0 and name not in model.signed:
            raise ValueError(
                f"{name} is a population, so its range in the box starts at 0 or more."
            )
    return np.array(rows)


def _bounds(
    model: Model, given: Mapping[str, Any], names: Sequence[str], box: np.ndarray
) -> dict[str, tuple[float, float]]:
    corners = {
        f"{state}_{side}": end
        for state, ends in zip(model.state_names, box, strict=True)
        for side, end in zip(("min", "max"), ends, strict=True)
        if f"{state}_{side}" not in model.param_names
    }
    bounds = {}
    for name, ends in given.items():
        if name not in names:
            raise ValueError("In `bounds`: " + unknown("premise", name, names))
        what = f"The range of premise {name}"
        pair = check_values(what, _ends(what, ends, model, corners), False)
        if np.shape(pair) != (2,) or pair[0] > pair[1]:
            raise ValueError(f"{what} must be (low, high), with low no more than high.")
        bounds[name] = (float(pair[0]), float(pair[1]))
    return bounds


def read_form(model: Model, premises: Any, matrix: Any, box: Any, bounds: Any, form: Any) -> Form:
    """The arguments of `takagi_sugeno`, checked, and filled in from a stored form."""
    if isinstance(premises, str | os.PathLike):
        raise TypeError(f"Pass a file or a catalogue name as form={os.fspath(premises)!r}.")
    if form is None and premises is None and matrix is None:
        form = model.name if model.name in catalogue.form_names() else None
    stored = {} if form is None else _load(form)
    premises = stored.get("premises") if premises is None else premises
    matrix = stored.get("matrix") if matrix is None else matrix
    if premises is None or matrix is None:
        raise ValueError(
            f"A Takagi-Sugeno model of {model.name} needs `premises` and a `matrix`. Give both, "
            "or a file that holds them as form= (--form)."
        )
    sets = {k: v for k, v in stored.get("bounds", {}).items() if isinstance(v, dict)}
    if isinstance(bounds, str):
        if bounds not in sets:
            raise ValueError(unknown("set of bounds", bounds, sets))
        bounds = sets[bounds]
    for what, value in (("box", box), ("bounds", bounds)):
        if value is not None and not isinstance(value, Mapping):
            raise TypeError(f"`{what}` maps names to (low, high), not {value!r:.40}.")
    premises = _premises(model, premises)
    names = [premise.name for premise in premises]
    box = _box(model, {**stored.get("box", {}), **(box or {})})
    bounds = {k: v for k, v in stored.get("bounds", {}).items() if k not in sets} | {
        **(bounds or {})
    }
    return Form(premises, _matrix(model, matrix, names), box, _bounds(model, bounds, names, box))
