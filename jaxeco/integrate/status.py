"""How a member's computation ended."""

import enum
from typing import Any

import numpy as np


class Flag(enum.IntEnum):
    """A small integer stored in results. Codes are part of the file format: only ever add one."""

    @property
    def label(self) -> str:
        """The name as results and tables spell it."""
        return self.name.lower().replace("_", "-")

    @classmethod
    def attributes(cls) -> dict[str, Any]:
        """The CF attributes that name a variable's codes."""
        meanings = " ".join(code.label for code in cls)
        return {"flag_values": np.array(list(cls), np.int8), "flag_meanings": meanings}


class Status(Flag):
    """The codes of a result's `status`."""

    OK = 0
    UNDECIDED = 1
    UNBOUNDED = 2
    NON_FINITE = 3
    STEP_LIMIT = 4
    STALLED = 5
    PENDING = 6
    """Not computed yet. Only a partial store holds it."""
    INCONCLUSIVE = 7
    """There is no verdict, and more steps would bring none."""
    ENDLESS_PULSES = 8
    TWO_SURFACES = 9
    NEGATIVE_RATE = 10


def stopped_short(status: np.ndarray) -> np.ndarray:
    """Why members did not reach their end: a failure, or else the limit on steps."""
    return np.where(status == Status.OK, Status.STEP_LIMIT, status)


ADVICE = {
    Status.UNDECIDED: "had not settled; raise max_steps",
    Status.UNBOUNDED: "grew without bound; check the signs and the density dependence",
    Status.NON_FINITE: "met a NaN or infinite rate; look for a division by zero, or a root or "
    "logarithm of a negative number",
    Status.STEP_LIMIT: "ran out of steps; raise max_steps or rtol, or smooth a switch that "
    "chatters",
    Status.ENDLESS_PULSES: "met pulses that fire without end at one time; make each jump take the "
    "states clear of its condition",
    Status.TWO_SURFACES: "would slide on two switching surfaces at once, where the motion need not "
    "be unique; smooth one of the switches",
    Status.NEGATIVE_RATE: "met a reaction with a negative rate; write a loss as a reaction of its "
    "own, or use max(rate, 0)",
    Status.STALLED: "needed steps too small to represent; the equations are singular there",
    Status.INCONCLUSIVE: "have no verdict, and more steps would bring none: the forcing has no "
    "common period, a periodic orbit is neither clearly stable nor unstable, or a species fell "
    "beyond all measure while the rest went on changing",
}
