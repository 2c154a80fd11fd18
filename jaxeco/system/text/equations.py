"""A model function made from equation text."""

import functools
import graphlib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxeco._messages import as_declared, concerning, listed, nearest, unknown
from jaxeco.system.text.expression import CONSTANTS, NAME, Node, evaluate, is_name, names_in, parse

MOST_CHARACTERS = 1_000_000
"""Of all the equations and definitions of a model."""


@dataclass(frozen=True)
class Equations:
    """A function `(t, y, p)`. Equal text makes equal objects, which share compiled code."""

    rates: tuple[tuple[str, str], ...]
    definitions: tuple[tuple[str, str], ...]
    _rates: tuple[Node, ...] = field(compare=False, repr=False)
    _definitions: tuple[tuple[str, Node], ...] = field(compare=False, repr=False)

    @classmethod
    def from_text(
        cls,
        rates: Mapping[str, str],
        definitions: Mapping[str, str],
        states: Sequence[str],
        params: Sequence[str],
    ) -> "Equations":
        """Parse and check the text. Definitions may use each other in any order."""
        if sum(len(str(x)) for x in (*rates.values(), *definitions.values())) > MOST_CHARACTERS:
            raise ValueError(
                f"The equations pass the limit of {MOST_CHARACTERS:,} characters. Write so large a "
                "model as a Python function of arrays."
            )
        rates = {as_declared(str(name), states): text for name, text in rates.items()}
        known = dict.fromkeys([*states, *params, *definitions, "t", *CONSTANTS])
        _check_names(rates, definitions, dict.fromkeys(states), dict.fromkeys(params))
        defined = {k: _read("definitions", k, v, known) for k, v in definitions.items()}
        needs = {k: [n for n in names_in(x[1]) if n in defined] for k, x in defined.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1]
            with concerning("definitions", circle[0]):
                raise ValueError(
                    f"Definitions go in a circle: {' -> '.join(circle):.200}. Break it."
                ) from None
        read = {name: _read("equations", name, rates[name], known) for name in states}
        return cls(
            tuple((name, text) for name, (text, _) in read.items()),
            tuple((name, text) for name, (text, _) in defined.items()),
            tuple(tree for _, tree in read.values()),
            tuple((name, defined[name][1]) for name in order),
        )

    @functools.cached_property
    def _order(self) -> dict[str, int]:
        return {name: i for i, (name, _) in enumerate(self._definitions)}

    def _reached(self, trees: Iterable[Node]) -> set[str]:
        reached: set[str] = set()
        waiting = list(trees)
        while waiting:
            new = set(names_in(waiting.pop())) - reached
            reached |= new
            waiting += [self._definitions[self._order[k]][1] for k in new if k in self._order]
        return reached

    def needed(self, trees: Iterable[Node]) -> dict[str, Node]:
        """The definitions that `trees` use, each after those that it uses itself."""
        used = sorted(self._order[name] for name in self._reached(trees) if name in self._order)
        return dict(self._definitions[i] for i in used)

    def inputs(self, tree: Node) -> set[str]:
        """The names that `tree` reads, directly or through definitions."""
        return self._reached([tree])

    def values(self, trees: Sequence[Node], given: Mapping[str, Any]) -> tuple[Any, ...]:
        """The values of expressions that may use the definitions."""
        scope = {**CONSTANTS, **given}
        for name, tree in self.needed(trees).items():
            scope[name] = evaluate(tree, scope)
        return tuple(evaluate(tree, scope) for tree in trees)

    def __call__(self, t: Any, y: Any, p: Any) -> tuple[Any, ...]:
        states = {name: y[i] for i, (name, _) in enumerate(self.rates)}
        return self.values(self._rates, {"t": t, **vars(p), **states})


@dataclass(frozen=True)
class Formula:
    """One expression as a function `(t, y, p)`. It may use the definitions of a model."""

    text: str
    equations: Equations
    """The first state's is the formula."""

    @classmethod
    def from_text(
        cls, text: str, what: str, function: Any, states: Sequence[str], params: Sequence[str]
    ) -> "Formula":
        """For a model with that `function` and those names. Errors call the text `what`."""
        definitions = dict(function.definitions) if isinstance(function, Equations) else {}
        rates = dict.fromkeys(states, "0") | {states[0]: text}
        try:
            equations = Equations.from_text(rates, definitions, states, params)
        except (ValueError, TypeError) as error:
            raise type(error)(str(error).replace(f"the equation for {states[0]}", what)) from None
        return cls(equations.rates[0][1], equations)

    def __call__(self, t: Any, y: Any, p: Any) -> Any:
        return self.equations(t, y, p)[0]


def _check_names(rates: Mapping, definitions: Mapping, states: Mapping, params: Mapping) -> None:
    for name in rates:
        with concerning("equations", name):
            if name not in states:
                near = nearest(name, [state for state in states if state not in rates])
                raise ValueError(
                    f"There is an equation for {name!r}, which is not a state. "
                    + (f"Did you mean {near!r}? " if near else "")
                    + f"Give it a starting value among the states ({listed(states)})."
                )
    if missing := [name for name in states if name not in rates]:
        with concerning("states", missing[0]):
            raise ValueError(f"No equation for {listed(missing)}. Every state needs one.")
    for table, names in (("states", states), ("params", params), ("definitions", definitions)):
        with concerning(table, "t"):
            if "t" in names:
                raise ValueError("In equations 't' is the time. Give that quantity another name.")
    for name in definitions:
        with concerning("definitions", name):
            if not is_name(name) or name in states or name in params:
                raise ValueError(
                    f"{name!r} cannot name a definition. Use letters, digits and underscores, "
                    "and a name that no state or parameter has."
                )


def _read(table: str, name: str, text: object, known: Mapping[str, None]) -> tuple[str, Node]:
    """The text with each name spelt as it was declared, and its tree."""
    where = f"the equation for {name}" if table == "equations" else f"the definition of {name}"
    with concerning(table, name):
        if isinstance(text, bool) or not isinstance(text, str | int | float):
            raise TypeError(f'In {where}: expected text such as "r*N", not {text!r:.60}.')
        if not (text := str(text)).isascii():
            text = unicodedata.normalize("NFC", text)
            text = re.sub(NAME, lambda match: as_declared(match[0], known), text)
        try:
            tree = parse(text)
        except ValueError as error:
            raise ValueError(f"In {where}: {error}") from None
        for used in names_in(tree):
            if used not in known:
                raise ValueError(f"In {where}: {unknown('name', used, known)}")
    return text, tree
