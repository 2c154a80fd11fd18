"""Attractors as the variables of a result, at one set of parameter values or across many."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxeco.attractors.counters import counted
from jaxeco.attractors.outcomes import describe
from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.basin.attractors import Attractor
from jaxeco.basin.matching import Cells, Change
from jaxeco.ensemble.members import joined, put
from jaxeco.evolution.base import Evolution
from jaxeco.system import System

_ORBIT_POINTS = 2048
_DRAWN_CELLS = 512  # with more, only equilibria get an orbit to draw


def _label(system: System, own: Sequence[Attractor]) -> str:
    names, populations = system.state_names, system.populations
    labels = {
        describe(names, populations, a.kind, a.verdict.survives[:, 0], a.periods) for a in own
    }
    if len(labels) == 1:
        return labels.pop()
    text = describe(names, populations, Kind.EQUILIBRIUM, own[0].verdict.survives[:, 0])
    return text if populations.any() else "attractor"


def _labels(system: System, identities: Sequence[Sequence[Attractor]]) -> list[str]:
    labels = [_label(system, own) for own in identities]
    for label in set(labels):
        twins = [i for i, other in enumerate(labels) if other == label]
        if len(twins) == 1:
            continue
        # Tell them apart by the state in which they differ most: its mean, or else its peak.
        values, word = [np.array([a.middle for a in identities[i]]) for i in twins], ""
        if len({x.mean(0).tobytes() for x in values}) < len(twins):
            values = [np.array([a.pooled.high[:, 0] for a in identities[i]]) for i in twins]
            word = "peak "
        middles = np.array([x.mean(0) for x in values])
        k = (np.ptp(middles, axis=0) / (abs(middles).max(0) + 1e-300)).argmax()
        for i, x in zip(twins, values, strict=True):
            low, high = f"{x[:, k].min():.3g}", f"{x[:, k].max():.3g}"
            where = f"near {low}" if low == high else f"from {low} to {high}"
            labels[i] += f", {word}{system.state_names[k]} {where}"
    return labels


def describe_identities(
    evolution: Evolution, sizes: dict[str, int], identities: Sequence[dict[int, Attractor]]
) -> dict[str, Any]:
    """The variables along `attractor`, over parameter dimensions of `sizes`. Each identity holds
    its attractor by cell, and is blank in the cells that it lacks."""
    system = evolution.engine.system
    n, count, cells = len(system.state_names), len(identities), int(np.prod([*sizes.values()]))
    present = {cell * count + i: a for i, own in enumerate(identities) for cell, a in own.items()}
    verdict = Verdict.blank(n, cells * count)
    if present:
        summaries, members = joined([(a.summary, a.member) for a in present.values()])
        put(verdict, np.array([*present]), counted(evolution, summaries, members))
    drawn = {k: a for k, a in present.items() if cells <= _DRAWN_CELLS and not a.family and a.cloud}
    points = 1 if not drawn else _ORBIT_POINTS if cells == 1 else _ORBIT_POINTS // 8
    orbit = (
        np.where(verdict.kind == Kind.EQUILIBRIUM, verdict.mean, np.nan)
        .T[:, None]
        .repeat(points, 1)
    )
    orbit[[k for k, a in present.items() if a.family]] = np.nan  # no one orbit stands for them
    for k, a in drawn.items():
        assert a.cloud
        orbit[k] = a.cloud.outline(points)
    kinds = np.array([Kind(k).label if k >= 0 else "" for k in verdict.kind], str)
    variables = {
        "kind": ((), kinds),
        "stable": ((), verdict.stable),
        "period": ((), verdict.period),
        "lyapunov": ((), verdict.lyapunov),
        "lyapunov_error": ((), verdict.lyapunov_error),
        "survives": (("state",), verdict.survives.T),
        "state_mean": (("state",), verdict.mean.T),
        "state_min": (("state",), verdict.low.T),
        "state_max": (("state",), verdict.high.T),
        "orbit": (("orbit_point", "state"), orbit),
        **({"exists": ((), verdict.known)} if sizes else {}),
    }
    labels = _labels(system, [[*own.values()] for own in identities])
    return {"label": ("attractor", np.array(labels, str))} | {
        name: ((*sizes, "attractor", *dims), x.reshape(*sizes.values(), count, *x.shape[1:]))
        for name, (dims, x) in variables.items()
    }


def describe_changes(
    cells: Cells, names: Sequence[str], changes: Sequence[Change]
) -> dict[str, Any]:
    """The variables along `change`: where an attractor appears or vanishes as a parameter rises."""
    changes = sorted(changes, key=lambda c: (c.axis, c.bracket, c.identity, c.cell))
    where = np.empty((len(changes), len(names)))
    for row, change in zip(where, changes, strict=True):
        row[:] = cells.values(np.array([change.cell]))[:, 0]
        row[change.axis] = sum(change.bracket) / 2
    kinds = ["vanishes" if change.side > 0 else "appears" for change in changes]
    return {
        "change_attractor": ("change", np.array([c.identity for c in changes], np.int32)),
        "change_kind": ("change", np.array(kinds, str)),
        "change_along": ("change", np.array([names[c.axis] for c in changes], str)),
        "change_params": (("change", "param"), where),
        "change_error": ("change", np.array([np.ptp(c.bracket) / 2 for c in changes], float)),
    }
