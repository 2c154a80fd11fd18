"""A model function made from equation text."""

import graphlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxeco._messages import listed, unknown
from jaxeco.model.expression import CONSTANTS, Node, evaluate, is_name, names_in, parse

__all__ = ["Equations"]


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
        for name in rates:
            if name not in states:
                raise ValueError(
                    f"There is an equation for {name!r}, which is not a state. "
                    f"Give it a starting value among the states ({listed(states)})."
                )
        if missing := [name for name in states if name not in rates]:
            raise ValueError(f"No equation for {listed(missing)}. Every state needs one.")
        if "t" in (*states, *params, *definitions):
            raise ValueError("In equations 't' is the time. Give that quantity another name.")
        for name in definitions:
            if not is_name(name) or name in states or name in params:
                raise ValueError(
                    f"{name!r} cannot name a definition. Use letters, digits and underscores, "
                    "and a name that no state or parameter has."
                )
        known = dict.fromkeys([*states, *params, *definitions, "t", *CONSTANTS])
        trees = {k: _read(f"the definition of {k}", v, known) for k, v in definitions.items()}
        needs = {k: [n for n in names_in(tree) if n in trees] for k, tree in trees.items()}
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1])
            raise ValueError(f"Definitions go in a circle: {circle}. Break it.") from None
        return cls(
            tuple((name, str(rates[name])) for name in states),
            tuple((name, str(text)) for name, text in definitions.items()),
            tuple(_read(f"the equation for {name}", rates[name], known) for name in states),
            tuple((name, trees[name]) for name in order),
        )

    def __call__(self, t: Any, y: Any, p: Any) -> tuple[Any, ...]:
        scope = {**CONSTANTS, "t": t, **vars(p)}
        scope.update((name, y[i]) for i, (name, _) in enumerate(self.rates))
        for name, tree in self._definitions:
            scope[name] = evaluate(tree, scope)
        return tuple(evaluate(tree, scope) for tree in self._rates)


def _read(where: str, text: object, known: Mapping[str, None]) -> Node:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise TypeError(f'In {where}: expected text such as "r*N", not {text!r}.')
    try:
        tree = parse(str(text))
    except ValueError as error:
        raise ValueError(f"In {where}: {error}") from None
    for name in names_in(tree):
        if name not in known:
            raise ValueError(f"In {where}: {unknown('name', name, known)}")
    return tree
