"""Expression text to a tree, and the tree to numbers. Text is never executed."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxeco._messages import unknown

__all__ = ["CONSTANTS", "Node", "evaluate", "is_name", "names_in", "parse"]

MAX_DEPTH = 100
CONSTANTS = {"pi": math.pi}

# name: (function, number of arguments; None for two or more)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(jnp, name), 1)
        for name in (
            *("exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        )
    },
    "ln": (jnp.log, 1),
    "mod": (jnp.mod, 2),
    "min": (lambda *x: functools.reduce(jnp.minimum, x), None),
    "max": (lambda *x: functools.reduce(jnp.maximum, x), None),
    "heaviside": (lambda x: jnp.where(x >= 0, 1.0, 0.0), 1),
    "where": (lambda test, a, b: jnp.where(test != 0, a, b), 3),
}
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": jnp.true_divide}
_NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{_NAME})|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))"
)


@dataclass(frozen=True)
class Node:
    """One node of a parsed expression.

    `kind` is number, name, call, negate, power, compare, or chain. A chain is a whole run of
    sums or products, with its operators in `value`, so that a long sum is not a deep tree.
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()


def is_name(text: object) -> bool:
    """Whether `text` can name a state, parameter or definition. Python keywords can."""
    return isinstance(text, str) and text.isidentifier() and bool(re.fullmatch(_NAME, text))


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (str(m.lastgroup), m[str(m.lastgroup)], m.start(str(m.lastgroup)))
            for m in _TOKEN.finditer(text.rstrip())
        ]
        self.tokens.append(("end", "", len(text)))
        self.at = 0
        self.depth = 0

    def fail(self, expected: str) -> ValueError:
        kind, token, position = self.tokens[self.at]
        found = "the end" if kind == "end" else repr(token)
        excerpt = self.text[max(0, position - 40) : position + 40]
        return ValueError(
            f"Expected {expected} but found {found} at character {position + 1} of {excerpt!r}."
        )

    def take(self, *symbols: str) -> str | None:
        kind, token, _ = self.tokens[self.at]
        if kind != "symbol" or token not in symbols:
            return None
        self.at += 1
        return token

    def comparison(self) -> Node:
        left = self.sum()
        if symbol := self.take(*_COMPARISONS):
            return Node("compare", symbol, (left, self.sum()))
        return left

    def sum(self) -> Node:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        operators, operands = [], [operand()]
        while symbol := self.take(*symbols):
            operators.append(symbol)
            operands.append(operand())
        return Node("chain", tuple(operators), tuple(operands)) if operators else operands[0]

    def signed(self) -> Node:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(
                f"The expression nests more than {MAX_DEPTH} deep. Name parts of it as definitions."
            )
        if sign := self.take("+", "-"):
            node = self.signed()
            if sign == "-":
                is_number = node.kind == "number"
                node = Node("number", -node.value) if is_number else Node("negate", None, (node,))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = Node("power", None, (node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, token, _ = self.tokens[self.at]
        if self.take("("):
            node = self.comparison()
            self.close()
            return node
        if kind not in ("number", "name"):
            raise self.fail("a number, a name or '('")
        if kind == "number" and not math.isfinite(float(token)):
            raise self.fail("a number below 1e308")
        self.at += 1
        if kind == "number":
            return Node("number", float(token))
        return self.call(token) if self.take("(") else Node("name", token)

    def call(self, name: str) -> Node:
        if name not in _FUNCTIONS:
            hint = f" For a product, write {name}*(...)."
            raise ValueError(unknown("function", name, sorted(_FUNCTIONS)) + hint)
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.close()
        count = _FUNCTIONS[name][1]
        if len(arguments) != (count or max(2, len(arguments))):
            raise ValueError(
                f"{name}() takes {count or 'two or more'} argument(s), not {len(arguments)}."
            )
        return Node("call", name, tuple(arguments))

    def close(self) -> None:
        if not self.take(")"):
            raise self.fail("')' or an operator (products need '*')")


def parse(text: str) -> Node:
    """Parse `text`. Powers (`^` or `**`) bind tightest and group from the right."""
    parser = _Parser(text)
    node = parser.comparison()
    if parser.tokens[parser.at][0] != "end":
        raise parser.fail("an operator (products need '*')")
    return node


def names_in(node: Node) -> Iterator[str]:
    """The variables that `node` reads."""
    if node.kind == "name":
        yield node.value
    for child in node.children:
        yield from names_in(child)


def evaluate(node: Node, scope: Mapping[str, Any]) -> Any:
    """The value of `node`, with names looked up in `scope`."""
    if node.kind == "number":
        return node.value
    if node.kind == "name":
        return scope[node.value]
    first, *rest = (evaluate(child, scope) for child in node.children)
    if node.kind == "negate":
        return -first
    if node.kind == "call":
        return _FUNCTIONS[node.value][0](first, *rest)
    if node.kind == "compare":
        return jnp.where(_COMPARISONS[node.value](first, rest[0]), 1.0, 0.0)
    if node.kind == "power":
        exponent = rest[0]
        whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64
        return jnp.power(first, int(exponent) if whole else exponent)
    for symbol, operand in zip(node.value, rest, strict=True):
        first = _ARITHMETIC[symbol](first, operand)
    return first
