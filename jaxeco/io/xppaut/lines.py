"""The statements of an XPPAUT file: comments dropped, lines joined, and arrays written out."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxeco.system.text.equations import MOST_CHARACTERS

MOST_STATEMENTS = 20_000

_TYPOGRAPHY = str.maketrans("\u2019\u2018\u2032\u00b4\u201c\u201d\t", "''''\"\" ")
_RANGE = re.compile(r"\[([^\[\]]{0,40}?)\.\.([^\[\]]{0,40})\]")
_INDEX = re.compile(r"(\w?)\[([^\[\]]*)\]")
_INTEGRAL = re.compile(r"(?<!\w)int *(\{|\[[^\[\]]*\] *\{)", re.IGNORECASE)
_END = re.compile(r"(d|do|don|done)(\s[^=]*)?", re.IGNORECASE)


class Statement(NamedTuple):
    """One statement, and the line of the file on which it starts."""

    line: int
    text: str


class LineError(ValueError):
    """A mistake whose line is known."""

    def __init__(self, line: int, message: object) -> None:
        super().__init__(f"line {line}: {message}")


@contextlib.contextmanager
def on_line(line: int) -> Iterator[None]:
    """Give this line to any mistake that has none yet."""
    try:
        yield
    except LineError:
        raise
    except RecursionError:
        raise LineError(line, "The formula nests too deep. Name parts of it.") from None
    except ValueError as error:
        raise LineError(line, error) from None


def unsupported(feature: str, advice: str = "") -> ValueError:
    """The refusal of a feature, which is named in the plural."""
    advice = advice or "jaxeco reads ordinary differential equations."
    return ValueError(f"{feature} are not supported. {advice}")


def _joined(text: str) -> Iterator[Statement]:
    parts: list[str] = []
    for number, line in enumerate([*text.translate(_TYPOGRAPHY).split("\n"), ""], 1):
        line = line.rstrip()
        if goes_on := re.match(r'([^#"\\]*)\\ *(#|$)', line):
            line = goes_on[1]
        # A comment goes on too, unless this is the last byte of a letter in an Asian code page.
        elif goes_on := re.search(r"(^|[ -~])\\$", line):
            line = line[:-1]
        parts.append(line)
        if not goes_on:
            yield Statement(number + 1 - len(parts), "".join(parts).strip())
            parts = []


def _plain(text: str) -> Iterator[Statement]:
    for line, whole in _joined(text):
        code = whole.partition("#")[0].rstrip()
        with on_line(line):
            if re.match(r"#include\s+\S+$", whole):
                raise unsupported("Included files (#include)", "Paste that file's lines here.")
            if not code or code.startswith(('"', "''")):
                continue
            if code[0] != "%" and _INTEGRAL.search(code):
                raise unsupported("Integral equations (int)")
        if _END.fullmatch(code):
            return
        yield Statement(line, code)


def _span(text: str) -> range | None:
    """The values that `j` takes in a statement."""
    ends = {(low.strip(), high.strip()) for low, high in _RANGE.findall(text)}
    if not ends:
        return None
    if len(ends) > 1:
        raise ValueError("A line can have only one range. Put each on a line of its own.")
    if not all(re.fullmatch(r"-?[0-9]{1,15}", end) for end in next(iter(ends))):
        raise ValueError("The ends of a range must be whole numbers, as in x[1..10].")
    low, high = map(int, ends.pop())
    return range(low, high + 1) if low <= high else range(low, high - 1, -1)


def _indexed(text: str, j: int | None) -> str:
    def written(match: re.Match[str]) -> str:
        index = match[2].replace(" ", "").lower()
        if not (form := re.fullmatch(r"([0-9]{1,9})|j(?:([-+*])([0-9]{1,9}))?", index)):
            raise ValueError(
                f"Cannot read the index [{match[2]:.40}]. Write [3], [j], [j+1], [j-1] or [j*2]."
            )
        if form[1]:
            return match[1] + str(int(form[1]))
        if j is None:
            raise ValueError("[j] needs a range, as in x[1..10]' = -x[j].")
        step = int(form[3] or 0)
        value = j * step if form[2] == "*" else j - step if form[2] == "-" else j + step
        if value < 0 and match[1]:
            raise ValueError(
                f"The index [{index}] is {value} when j is {j}. Start the range later."
            )
        return match[1] + str(value)

    return _INDEX.sub(written, _RANGE.sub("[j]", text)) if "[" in text else text


def statements(text: str) -> list[Statement]:
    """Every statement up to `done`."""
    found: list[Statement] = []
    size, lines = 0, _plain(text)
    for line, code in lines:
        if code[0] == "%" and not re.match(r"% *\[", code):  # often used for comments
            continue
        with on_line(line):
            span, block = None if code[0] == "@" else _span(code), [Statement(line, code)]
            if code[0] == "%":
                block = []
                while (inner := next(lines, None)) and inner.text[0] != "%":
                    block.append(inner)
                if span is None or inner is None or any(_RANGE.search(s.text) for s in block):
                    raise ValueError("Write a block as %[1..10], then lines with [j], then %.")
            count = 1 if span is None else len(span)
            size += count * sum(len(statement.text) for statement in block)
            if len(found) + count * max(len(block), 1) > MOST_STATEMENTS or size > MOST_CHARACTERS:
                raise ValueError(
                    f"With arrays written out, the file passes the limit of {MOST_STATEMENTS:,} "
                    f"statements or {MOST_CHARACTERS:,} characters. Write so large a model as a "
                    "Python function of arrays."
                )
        for j in span or [None]:
            for own, body in block:
                with on_line(own):
                    found.append(Statement(own, body if body[0] == "@" else _indexed(body, j)))
    return found
