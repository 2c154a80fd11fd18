"""XPPAUT's `global` events, as pulses with a condition."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from jaxeco._messages import unknown
from jaxeco.io.xppaut.formulas import Translator, key
from jaxeco.io.xppaut.lines import unsupported
from jaxeco.system import Pulse
from jaxeco.system.text.equations import MOST_CHARACTERS
from jaxeco.system.text.expression import NAME, NUMBER, Node, parse

_EVENT = re.compile(r"([-+]?1|0)(?![\w.]) *(?:\{([^{}]+)\} *|([^{}]+))\{([^{}]+)\}")
_ASSIGNMENT = re.compile(rf" *({NAME}) *=(.*)")
_WORD = re.compile(rf"{NUMBER}|({NAME})(\()?")
# A condition that starts at zero has not crossed it, so zero counts as the far side.
_CROSSINGS = {1: [">="], -1: ["<="], 0: [">=", "<="]}
_COSMETIC = ("out_put", "no_interp")


def substituted(text: str, values: Mapping[str, str]) -> str:
    """An expression with other expressions in place of some names."""
    size = len(text)

    def written(match: re.Match[str]) -> str:
        nonlocal size
        if match[2] or match[1] not in values:
            return match[0]
        if (size := size + len(values[match[1]])) > MOST_CHARACTERS:
            raise ValueError(
                f"Written out, the event passes the limit of {MOST_CHARACTERS:,} characters. "
                "Assign to each state once."
            )
        return f"({values[match[1]]})"

    return _WORD.sub(written, text)


class Event(NamedTuple):
    """`global sign condition {name=formula; ...}`."""

    line: int
    sign: int
    condition: Node
    assignments: list[tuple[str, Node]]

    @classmethod
    def read(cls, line: int, text: str, formula: Callable[[str], Node]) -> "Event":
        """From what follows the keyword."""
        match = _EVENT.fullmatch(text.strip())
        parts = (
            [_ASSIGNMENT.fullmatch(x) for x in match[4].split(";") if x.strip()] if match else []
        )
        if not (match and parts and all(parts)):
            raise ValueError(
                "Write an event as global 1 x-top {x=0; y=y+1}, with a sign of 1, -1 or 0."
            )
        assignments = [(x[1], formula(x[2])) for x in parts if x]
        return cls(line, int(match[1]), formula(match[2] or match[3]), assignments)

    @property
    def at_time_zero(self) -> bool:
        """Whether it is `global 0 t`, with which files compute their starts."""
        return not self.sign and self.condition.kind == "name" and key(self.condition.value) == "t"

    def jump(
        self, translate: Translator, states: Collection[str], params: Collection[str]
    ) -> dict[str, str]:
        """The new states, in terms of the old. Each assignment sees the states that those before
        it have set, while fixed quantities keep their old values."""
        spelling, jump = {key(name): name for name in states}, dict[str, str]()
        for name, node in self.assignments:
            if key(name) in spelling:
                jump[spelling[key(name)]] = substituted(translate(node), jump)
            elif key(name) in map(key, params):
                raise unsupported(
                    f"Events that set a parameter ({name})",
                    f"Make it a state, with {name}'=0 and init in place of par.",
                )
            elif key(name) == "arret":
                raise unsupported("Events that stop the run (arret)", "Remove that assignment.")
            elif key(name) not in _COSMETIC:
                raise ValueError("In the event: " + unknown("state", name, states))
        return jump

    def pulses(self, condition: str, jump: Mapping[str, str]) -> list[Pulse]:
        """One for each direction in which the translated `condition` may cross zero."""
        if parse(condition).kind == "compare":
            raise ValueError(
                "An event's condition must cross zero, which a comparison never does. Write x-top "
                "with the sign 1 for x>top, and with -1 for x<top."
            )
        return [Pulse(jump, when=f"{condition} {side} 0") for side in _CROSSINGS[self.sign] if jump]
