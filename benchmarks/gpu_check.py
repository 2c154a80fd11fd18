"""`make gpu-check`: compile the questions' own kernels for an A100, and hold them to counts.

Each question is asked in the wide layout, and is stopped when it comes to the kernel in hand.
"""

import dataclasses
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxeco as je
from benchmarks import a100
from benchmarks.released import ROOT
from benchmarks.traffic import of_readme_map
from jaxeco.ensemble import kernels
from jaxeco.ensemble.backend import blocks
from jaxeco.ensemble.engine import RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.evolution.factory import open_evolution
from jaxeco.integrate.state import Tier

MOST_MEGABYTES = 20
TARGET = 3  # kernels for a fast step, with no spills
_WEB = {
    "R": "R*(1 - R) - R^g*A/(1 + 3*R^g) - R*B",
    "A": "A*(2*R^g/(1 + 3*R^g) - 0.2 - A) - A^g*C",
    "B": "B*(0.5*R - 0.1 - B) - B*D/(1 + B)",
    "C": "C*(A^g - 0.05 - C) - C*D",
    "D": "D*(B/(1 + B) + C - 0.1 - D)",
}
# Each model, and a parameter of it to vary.
MODELS: dict[str, Callable[[], tuple[je.Model, str]]] = {
    "2, power law": lambda: (je.load_model("group-defence"), "theta"),
    "3, Holling II": lambda: (je.load_model("hastings-powell").replace(b1=2), "d2"),
    "5, power laws": lambda: (
        je.Model.from_equations(_WEB, states=dict.fromkeys(_WEB, 0.3), params={"g": 0.9}),
        "g",
    ),
}
_EPIDEMIC = {"S -> I": "b*S*I", "I -> R": "0.1*I"}


def _noisy() -> tuple[je.Model, str]:
    model = je.load_model("group-defence")
    return model._rebuilt(noise={"S": "0.1*S", "P": "0.1*P"}), "theta"


def _counts() -> tuple[je.Model, str]:
    starts = {"S": 995, "I": 5, "R": 0}
    return je.Model.from_reactions(_EPIDEMIC, states=starts, params={"b": 3e-4}), "b"


NOISY = {"2, noise": _noisy, "3, reactions": _counts}


def _risk(**options: Any) -> Callable[[je.Model, str], Any]:
    return lambda model, name: je.extinction_risk(
        model, [0, 1], replicates=2**11, vary=_near(model, name, 64), progress=False, **options
    )


def _near(model: je.Model, name: str, count: int = 2**17) -> dict[str, np.ndarray]:
    return {name: {**model.states, **model.params}[name] * np.linspace(0.9, 1.1, count)}


def _observe(model: je.Model, name: str) -> None:
    grid = Grid(model, _near(model, name), None)
    with open_evolution("scan", grid, RunOptions(progress=False)) as evolution:
        evolution.observe(evolution.start(*grid.members(np.arange(grid.size)), 1), 1.0, 1)


QUESTIONS: dict[str, Callable[[je.Model, str], Any]] = {
    "simulate": lambda m, k: je.simulate(m, [0, 1], vary=_near(m, k), progress=False),
    "basins": lambda m, _: je.basins(m, vary=_near(m, m.state_names[0]), progress=False),
    "scan": lambda m, k: je.scan(m, vary=_near(m, k), progress=False),
    "scan, with a tangent": _observe,
    "simulate, 8 outputs a step": lambda m, k: je.simulate(
        m, range(99), vary=_near(m, k), progress=False
    ),
    "stability_map": lambda m, k: je.stability_map(m, vary=_near(m, k), progress=False),
    "simulate, noisy": lambda m, _: je.simulate(m, [0, 1], replicates=2**17, progress=False),
    "extinction_risk": _risk(below=0.01),
    "extinction_risk, leaping": _risk(step=0.1),
}


class Case(NamedTuple):
    question: str
    model: str
    kernels: float = TARGET
    """The most for a step, or for a Newton iteration."""
    spills: float = 0
    """The most bytes in any of them."""
    tier: Tier = Tier.FAST


_TWO, _THREE, _FIVE = MODELS
CASES = [
    *(
        Case(question, model)
        for question in ("simulate", "basins", "scan", "stability_map")
        for model in MODELS
    ),
    Case("scan, with a tangent", _TWO),
    Case("scan, with a tangent", _THREE),
    Case("simulate, noisy", "2, noise"),
    Case("extinction_risk", "3, reactions"),
    # These do more than fits into two kernels. Their limits are what has been reached, or near it.
    Case("scan, with a tangent", _FIVE, 5, 768),
    Case("simulate, 8 outputs a step", _TWO, 5.25),
    Case("simulate, 8 outputs a step", _FIVE, 7.25, 192),
    Case("extinction_risk", "2, noise", 3.25),
    Case("extinction_risk, leaping", "3, reactions", 4.5),
    Case("simulate", _TWO, 55, tier=Tier.CAREFUL),
    Case("simulate", _TWO, 90, tier=Tier.STIFF),
]


class _Reached(Exception):
    pass


def _signature(case: Case) -> Any:
    """Of the first kernel in the wide layout that does the question's work."""
    compile_here = blocks._compile

    def intercept(signature: Any) -> Any:
        if signature.layout.wide and signature.kernel.function is not kernels.start:
            raise _Reached(signature)
        return compile_here(signature)

    try:
        with mock.patch.object(blocks, "_compile", intercept):
            QUESTIONS[case.question](*(MODELS | NOISY)[case.model]())
    except _Reached as reached:
        (signature,) = reached.args
    if case.tier == Tier.FAST:
        return signature
    static = (dataclasses.replace(signature.kernel.static[0], tier=case.tier), True)
    layout = dataclasses.replace(signature.layout, elementwise=False)
    return signature._replace(kernel=signature.kernel._replace(static=static), layout=layout)


def check(case: Case) -> tuple[str, list[str]]:
    """A line of the table, and what is wrong."""
    signature = _signature(case)
    found = a100.compiled(signature, registers=case.tier == Tier.FAST)
    inner = (outer := found.call.loop).loop
    count = inner.launches / blocks.unrolled(signature, "cuda")
    if signature.kernel.refills:
        refill = outer.launches - inner.launches + inner.test + 1
        count += refill / kernels.STEPS_IN_A_TURN
    spills = max([found.spills.get(x.name, 0) for x in inner.every()])
    faults = {
        f"{count:.2f} kernels, and at most {case.kernels} are allowed": count > case.kernels,
        f"{spills} bytes are spilled": spills > case.spills,
        "ptxas saw none of its kernels": case.tier == Tier.FAST
        and found.spills.keys().isdisjoint(x.name for x in inner.every()),
        f"the host waits for {found.call.waits} loops or branches": found.call.waits > 0,
        f"it calls {found.libraries}": bool(found.libraries),
    }
    shown = spills if case.tier == Tier.FAST else "-"
    line = f"{case.question:27}{case.model:15}{case.tier.name.lower():8}{count:8.2f}"
    line += f"{found.call.waits:6}{len(found.libraries):10}{shown:>7}"
    short = case.tier == Tier.FAST and (count > TARGET or spills > 0)
    line += "  target not reached" * short
    return line, [fault for fault, holds in faults.items() if holds]


def can_fail() -> bool:
    """Without jaxeco's rewriting and its options, the same check must find both kinds of fault."""
    with (
        mock.patch.object(blocks, "maps_by_windows", lambda _: False),
        mock.patch.dict(blocks._GPU_OPTIONS, clear=True),
    ):
        faults = " ".join(check(CASES[0])[1])
    return "kernels, and at most" in faults and "the host waits" in faults


def main() -> bool:
    os.environ["JAXECO_LAYOUT"], faults = "wide", []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        moved, failing = pool.submit(of_readme_map, ROOT, 1), pool.submit(can_fail)
        print(f"{'question':27}{'states':15}{'tier':8} kernels waits libraries spills")
        for case, (line, found) in zip(CASES, pool.map(check, CASES), strict=True):
            print(line, flush=True)
            faults += [f"{case.question}, {case.model}: {fault}." for fault in found]
        megabytes = moved.result().megabytes
        print(f"The README's map moves {megabytes:.1f} MB (at most {MOST_MEGABYTES}).")
        faults += ["The README's map moves too much."] * (megabytes > MOST_MEGABYTES)
        faults += ["The check passed a kernel that it should have refused."] * (
            not failing.result()
        )
    print(*faults or ["Every count is within what is allowed."], sep="\n")
    return not faults


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
