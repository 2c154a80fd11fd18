"""Expression text to a tree, and the tree to numbers. Text is never executed."""

import contextlib
import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxeco._messages import unknown
from jaxeco.system.text import array_functions

MAX_DEPTH = 100
CONSTANTS = {"pi": math.pi}

# name: (function, the number of arguments or a choice of two; None for two or more)
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | tuple[int, int] | None]] = {
    **{
        name: (getattr(jnp, name), 1)
        for name in (
            *("exp", "expm1", "log", "log1p", "log10", "sqrt", "abs", "sign", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
        )
    },
    "ln": (jnp.log, 1),
    **{name: (getattr(lax, name), 1) for name in ("erf", "erfc", "lgamma")},
    "atan2": (jnp.atan2, 2),
    "mod": (jnp.mod, 2),
    "min": (lambda *x: functools.reduce(jnp.minimum, x), None),
    "max": (lambda *x: functools.reduce(jnp.maximum, x), None),
    "heaviside": (lambda x: jnp.where(x >= 0, 1.0, 0.0), 1),
    "where": (lambda test, a, b: jnp.where(test != 0, a, b), 3),
    **array_functions.FUNCTIONS,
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
_ARITHMETIC["@"] = array_functions.product
NAME = r"[^\W\d]\w*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TYPESET = str.maketrans("\u2212\u2013\u00d7\u22c5", "--**")  # as copied from a paper


def tokens(name: str, symbol: str) -> re.Pattern[str]:
    """The tokens of a language with such names and symbols."""
    return re.compile(rf"(?P<number>{NUMBER})|(?P<name>{name})|(?P<symbol>{symbol})|(?P<other>\S)")


_TOKEN = tokens(NAME, r"\*\*|[<>=!]=|[-+*/^(),<>@:\[\]]")


@dataclass(frozen=True)
class Node:
    """One node of a parsed expression.

    `kind` is number, name, call, negate, power, compare, index, or chain. A chain is a whole run
    of sums or products, with its operators in `value`, so that a long sum is not a deep tree.
    """

    kind: str
    value: Any = None
    children: tuple["Node", ...] = ()


def is_name(text: object) -> bool:
    """Whether `text` can name a state, parameter or definition. Python keywords can."""
    return isinstance(text, str) and text.isidentifier() and bool(re.fullmatch(NAME, text))


class Reader:
    """A text's tokens, and the steps that any grammar of expressions takes through them."""

    def __init__(self, text: str, pattern: re.Pattern[str]) -> None:
        self.text = text
        self.tokens = [
            (str(m.lastgroup), m[0], m.start()) for m in pattern.finditer(text.translate(_TYPESET))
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

    def chain(self, operand: Callable[[], Node], *symbols: str) -> Node:
        operators, operands = [], [operand()]
        while symbol := self.take(*symbols):
            operators.append(symbol)
            operands.append(operand())
        return Node("chain", tuple(operators), tuple(operands)) if operators else operands[0]

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(
                f"The expression nests more than {MAX_DEPTH} deep. Name parts of it as definitions."
            )
        yield
        self.depth -= 1

    def operand(self) -> tuple[str, str]:
        kind, token, _ = self.tokens[self.at]
        if kind not in ("number", "name"):
            raise self.fail("a number, a name or '('")
        if kind == "number" and not math.isfinite(float(token)):
            raise self.fail("a number below 1e308")
        self.at += 1
        return kind, token

    def arguments(self, argument: Callable[[], Node]) -> tuple[Node, ...]:
        found = [argument()]
        while self.take(","):
            found.append(argument())
        self.close()
        return tuple(found)

    def close(self) -> None:
        if not self.take(")"):
            raise self.fail("')' or an operator (products need '*')")

    def whole(self, node: Node) -> Node:
        if self.tokens[self.at][0] != "end":
            raise self.fail("an operator (products need '*')")
        return node


class _Parser(Reader):
    def comparison(self) -> Node:
        left = self.chain(self.product, "+", "-")
        if symbol := self.take(*_COMPARISONS):
            return Node("compare", symbol, (left, self.chain(self.product, "+", "-")))
        return left

    def product(self) -> Node:
        return self.chain(self.signed, "*", "/", "@")

    def signed(self) -> Node:
        with self.deeper():
            if not (sign := self.take("+", "-")):
                node = self.atom()
                return Node("power", None, (node, self.signed())) if self.take("^", "**") else node
            node = self.signed()
        if sign == "+":
            return node
        return (
            Node("number", -node.value) if node.kind == "number" else Node("negate", None, (node,))
        )

    def atom(self) -> Node:
        node = self.unindexed()
        if not self.take("["):
            return node
        index = [self.along_an_axis()]
        while self.take(","):
            index.append(self.along_an_axis())
        if not self.take("]"):
            raise self.fail("']' after whole numbers or ranges, as in A[0, 1:3],")
        return Node("index", tuple(index), (node,))

    def along_an_axis(self) -> int | tuple[int | None, int | None]:
        start = self.whole_number()
        if self.take(":"):
            return start, self.whole_number()
        if start is None:
            raise self.fail("a whole number or ':' (equations of arrays need no index such as i)")
        return start

    def whole_number(self) -> int | None:
        negative, (kind, token, _) = self.take("-"), self.tokens[self.at]
        if kind == "number" and token.isdigit():
            self.at += 1
            return -int(token) if negative else int(token)
        if negative:
            raise self.fail("a whole number")
        return None

    def unindexed(self) -> Node:
        if self.take("("):
            node = self.comparison()
            self.close()
            return node
        kind, token = self.operand()
        if kind == "number":
            return Node("number", float(token))
        if not self.take("("):
            return Node("name", token)
        if token not in _FUNCTIONS:
            hint = f" For a product, write {token:.40}*(...)."
            raise ValueError(unknown("function", token, sorted(_FUNCTIONS)) + hint)
        arguments, count = self.arguments(self.comparison), _FUNCTIONS[token][1]
        counts = count if isinstance(count, tuple) else (count or max(2, len(arguments)),)
        if len(arguments) not in counts:
            words = " or ".join(map(str, counts)) if count else "two or more"
            hint = f" For that of an array, use a{token}()." * (token in ("min", "max"))
            raise ValueError(f"{token}() takes {words} argument(s), not {len(arguments)}.{hint}")
        return Node("call", token, arguments)


def parse(text: str) -> Node:
    """Parse `text`. Powers (`^` or `**`) bind tightest and group from the right."""
    parser = _Parser(text, _TOKEN)
    return parser.whole(parser.comparison())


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
    if node.kind == "index":
        name = node.children[0].value if node.children[0].kind == "name" else "(...)"
        return array_functions.indexed(name, first, node.value)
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
