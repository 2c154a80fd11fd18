"""The tables of equilibria, their bifurcations, and R0."""

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxeco._messages import listed
from jaxeco.io.csv import flag_names, output_names
from jaxeco.plotting.many_species.species import is_community
from jaxeco.reports import communities
from jaxeco.reports.text import (
    MOST_ROWS,
    MOST_STATES,
    Lines,
    cell,
    spread,
    table,
)
from jaxeco.system.arrays import split


def show_equilibria(result: xr.Dataset) -> Lines:
    """Each equilibrium with its type, leading eigenvalues and invasion rates; stable ones first."""
    yield f"{result.attrs['model_name']}: {result.sizes['equilibrium']} equilibria found"
    if is_community(result):
        yield from communities.show_equilibria(result, output_names(result))
        return
    states, outputs, rows = result["state"].values.tolist(), output_names(result), []
    for i in np.argsort(~result["stable"].values, kind="stable")[: MOST_ROWS + 1]:
        e = result.isel(equilibrium=i)
        pairs = zip(e["eigenvalue_real"].values, e["eigenvalue_imag"].values, strict=True)
        modes = [cell(a, 4) + (f" +/- {cell(b, 4)}i" if b > 0 else "") for a, b in pairs if b >= 0]
        rates = zip(states, e["invasion_rate"].values, strict=True)
        invasion = [f"{name} {cell(rate, 4)}" for name, rate in rates if not np.isnan(rate)]
        rows.append(
            [
                i,
                e["kind"],
                *e["point"].values,
                *(e["outputs"].sel(output=name).item() for name in outputs),
                ", ".join(modes[:3]) or "-",
                ", ".join(invasion) or "-",
            ]
        )
    rows += [[]] * (result.sizes["equilibrium"] - len(rows))
    yield table(["#", "kind", *states, *outputs, "leading eigenvalues", "invasion rates"], rows)


def _value(params: dict[str, Any], label: str) -> float:
    """That of a parameter, or of an entry of one such as `A[0,1]`."""
    name, index = split(label)
    return params[label] if label in params else np.array(params[name])[index]


def show_bifurcations(result: xr.Dataset) -> Lines:
    """The special points, what moves them most, and the branches."""
    params, states = result["param"].values.tolist(), result["state"].values[:MOST_STATES].tolist()
    others, rows = result["wrt"].values.tolist(), []
    known, many = json.loads(result.attrs["model"])["params"], is_community(result)
    values = np.array([_value(known, name) for name in others])
    states = ["species", "enters or leaves"] if many else states
    count = result.sizes["special"]
    yield f"{result.attrs['model_name']}: {count} special point{'s' * (count != 1)}"
    for i in range(count):
        s = result.isel(special=i)
        slopes = s["special_gradient"].values[0]
        top = [k for k in np.argsort(-abs(slopes * values))[:3] if abs(slopes[k]) > 1e-7]
        moves = ", ".join(f"{others[k]} {slopes[k]:+.3g}" for k in top) or "-"
        where = [cell(x, 10) for x in s["special_params"].values]
        state = (
            communities.special_cells(result, i)
            if many
            else s["special_state"].values[:MOST_STATES]
        )
        rows.append(
            [
                s["special_kind"],
                *where,
                *state,
                s["special_l1"],
                s["special_period"],
                moves,
            ]
        )
    if rows:
        yield table(["kind", *params, *states, "l1", "period", f"d {params[0]} / d ..."], rows)
    rows = []
    for i in range(result.sizes["branch"]):
        b, own = result.isel(branch=i), result["node_branch"].values == i
        spans = [spread(x) for x in result["node_params"].values[own].T]
        names = result["state"].values[b["branch_present"].values]
        present = ", ".join(names) or "-"
        if many and len(names) > MOST_STATES:
            present = f"{len(names)}: {listed(names, communities.MOST_NAMED)}"
        rows.append([i, b["branch_kind"], present, *spans, b["branch_start"], b["branch_end"]])
    yield ""
    yield table(["branch", "of", "present", *params, "starts at", "ends at"], rows)
    if "region" in result.dims:
        columns = (result[f"region_{name}"].values for name in ("share", "params", "label"))
        rows = [
            [i, f"{share:.1%}", *(cell(x, 4) for x in inside), label]
            for i, (share, inside, label) in enumerate(zip(*columns, strict=True))
        ]
        yield ""
        yield table(["region", "share", f"as at {params[0]}", params[1], "what is stable"], rows)


def show_reproduction(result: Any) -> Lines:
    """R0, the disease-free state and the elasticities, largest first: their ranges, over a grid."""
    number, infected = result["R0"].values, json.loads(result.attrs["settings"])["infected"]
    line = f"{result.attrs['model_name']}: R0 = {spread(number)}"
    yield (
        line
        + f", above 1 in {np.count_nonzero(number > 1):,} of {number.size:,}" * (number.size > 1)
    )
    for code, name in flag_names(result["condition"]).items():
        if code and (count := np.count_nonzero(result["condition"].values == code)):
            yield f"{name}: {count:,}"
    rest = result["disease_free_state"]
    rows = [[k, k in infected, spread(rest.sel(state=k).values)] for k in result["state"].values]
    yield ""
    yield table(["state", "infected", "disease-free"], rows, 2 * MOST_ROWS)
    slopes = {k: result["elasticity"].sel(wrt=k).values.round(12) for k in result["wrt"].values}
    order = sorted(slopes, key=lambda k: -np.nan_to_num(abs(slopes[k])).max())
    yield ""
    yield table(["wrt", "elasticity of R0"], [[k, spread(slopes[k])] for k in order], 2 * MOST_ROWS)
