"""Long-run outcomes in words, for tables and legends."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco.attractors.verdict import Kind
from jaxeco.io.results import is_discrete


def describe(
    names: Sequence[str], populations: np.ndarray, kind: int, survives: np.ndarray, periods: int = 0
) -> str:
    """An outcome, such as "S and P coexist". A cycle of a map lasts some `periods`."""
    motion = Kind(kind).label
    if periods:
        motion += f" of {periods if periods < 255 else 'many'} period{'s' if periods > 1 else ''}"
    alive = [name for name, keep in zip(names, survives & populations, strict=True) if keep]
    dead = [name for name, lost in zip(names, ~survives & populations, strict=True) if lost]
    if not alive and not dead:
        return motion
    if kind == Kind.HETEROCLINIC:
        return f"{listed(alive, 5)} take turns (heteroclinic cycle)"
    if not alive:
        text = "all die out" if len(dead) > 1 else f"{dead[0]} dies out"
    elif len(alive) == 1:
        text = f"{alive[0]} alone" if dead else f"{alive[0]} persists"
    elif len(alive) > 5:
        text = f"{len(alive)} of {len(alive) + len(dead)} species coexist"
    else:
        text = f"{', '.join(alive[:-1])} and {alive[-1]} coexist"
    return text if kind == Kind.EQUILIBRIUM else f"{text} ({motion})"


def scan_outcomes(result: xr.Dataset) -> tuple[xr.DataArray, list[str]]:
    """A scan's distinct outcomes, and each member's position among them (-1 for a failure)."""
    names, status = result["state"].values.tolist(), result["status"]
    counters = json.loads(result.attrs["settings"]).get("counters", [])
    populations = ~np.isin(names, json.loads(result.attrs["model"])["signed"] + counters)
    survives = result["survives"].transpose(*status.dims, "state").values.reshape(-1, len(names))
    kind, stable = (result[k].transpose(*status.dims).values.ravel() for k in ("kind", "stable"))
    known = status.values.ravel() == 0
    # Sorted by these keys, stable outcomes come first, and among them the richest.
    step = result.get("forcing_period", 1 if is_discrete(result) else np.nan)
    ratio = (result["period"] / step).transpose(*status.dims)
    periods = ratio.fillna(0).round().clip(0, 255).values.ravel()
    columns = [~stable, (~survives).sum(1), ~survives, kind, periods]
    keys = np.column_stack([column.astype(np.uint8) for column in columns])[known]
    rows, inverse = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
    labels = [
        describe(names, populations, row[-2], row[2:-2] == 0, row[-1])
        + (", unstable" if row[0] else "")
        for row in rows.view(np.uint8).reshape(len(rows), keys.shape[1])
    ]
    distinct = list(dict.fromkeys(labels))
    codes = np.full(status.size, -1)
    codes[known] = np.array([distinct.index(label) for label in labels], int)[inverse]
    return status.copy(data=codes.reshape(status.shape)), distinct
