"""Scans: an orbit diagram along one name, and an outcome map over more."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxeco.attractors.outcomes import scan_outcomes
from jaxeco.attractors.verdict import Kind
from jaxeco.io.results import is_discrete
from jaxeco.plotting import richness
from jaxeco.plotting.maps import draw_map, draw_values, legend_entries, with_failures
from jaxeco.plotting.species import is_community
from jaxeco.plotting.style import (
    INK,
    MOST_PANELS,
    add_legend,
    chosen_states,
    colour,
    fitting,
    is_geometric,
    panels,
    squeezed,
    stacked,
    text,
    titled,
    with_outputs,
    without_outputs,
)

_PAIRS = {f"state_{name}": f"output_{name}" for name in ("mean", "min", "max")}


def draw(
    result: xr.Dataset, ax: Axes | None, states: Sequence[str] | None = None, log: bool = False
) -> Figure:
    """The figure for `scan`. An output is shown by its mean, after the states or the outcomes."""
    result, dims = squeezed(result, result["status"].dims)
    shown, outputs = with_outputs(result, states, _PAIRS)
    if is_community(shown.drop_sel(state=outputs)):
        return richness.draw(shown, ax, dims, outputs, log)
    if len(dims) == 1 and dims != ["sample"]:
        return _orbit_diagram(shown, outputs, ax, str(dims[0]), log)
    names = [name for name in shown["state"].values.tolist() if name not in outputs]
    outputs = outputs[: MOST_PANELS - 1 if ax is None else 0 if names else 1] * bool(dims)
    count = bool(names) + len(outputs)
    axes = panels(ax, count, (4.2, 3.4), 3) if outputs else []
    for panel, name in zip(axes[bool(names) :], outputs, strict=True):
        mean = shown["state_mean"].sel(state=name, drop=True)
        draw_values(panel, mean, f"mean of {name}")
    if names or not axes:
        outcomes = scan_outcomes(chosen_states(without_outputs(result), names or None))
        codes, categories = with_failures(*outcomes, result["status"])
        axes[:1] = draw_map(axes[0] if axes else ax, codes, categories).axes
        add_legend(axes, ax is None, list(legend_entries(categories).values()))
    return titled(axes, ax is None, result, "long-run outcomes" if names else "long-run mean")


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, shade: str, size: float, **style: Any) -> None:
    x = np.broadcast_to(x.reshape(-1, *[1] * (y.ndim - 1)), y.shape).ravel()
    style = {"markeredgewidth": 0, "rasterized": x.size > 5000, **style}
    ax.plot(x, y.ravel(), "o", color=shade, markersize=size, **style)


def _orbit_diagram(
    result: xr.Dataset, outputs: list[str], ax: Axes | None, name: str, log: bool
) -> Figure:
    names = result["state"].values.tolist()
    what = "orbit diagram"
    if len(names) > (most := MOST_PANELS if ax is None else 1):
        part = f"{most} of {len(names)}"
        what += f" ({part} states and outputs)" if outputs else f" (first {part} states)"
        names = fitting(names, outputs, most)
    result = result.sortby(name)
    x, kind, stable = result[name].values, result["kind"].values, result["stable"].values
    axes = stacked(ax, names, 1.9, log)
    points = ", once a period" if {"forcing_period", "state_peaks"} <= set(result) else " maxima"
    points = "" if is_discrete(result) and "forcing_period" not in result else points
    size = float(np.clip(400 / len(x), 1.3, 4))
    entries: dict[tuple[int, bool], tuple[Any, str]] = {}
    for panel, state in zip(axes, names, strict=True):
        one = result.sel(state=state)
        low, high = one["state_min"].values, one["state_max"].values
        peaks = one["state_peaks"].transpose(name, "peak").values if "state_peaks" in one else high
        panel.fill_between(x, low, high, low < high, color=INK, alpha=0.08, linewidth=0)
        if state in outputs:
            (line,) = panel.plot(x, one["state_mean"].values, ".-", color=INK, markersize=size)
            entries[len(Kind), True] = (line, "time mean")
        for k in () if state in outputs else set(Kind) - {Kind.NONE}:
            for attracts in (True, False):
                if not (chosen := (kind == k) & (stable == attracts)).any():
                    continue
                style: Any = (
                    {} if attracts else {"markerfacecolor": "white", "markeredgewidth": 0.6}
                )
                dense = k in (Kind.CHAOTIC, Kind.TORUS)
                _dots(
                    panel,
                    x[chosen],
                    peaks[chosen],
                    colour(k),
                    size * (0.6 if dense else 1),
                    **style,
                )
                label = k.label + ("" if k == Kind.EQUILIBRIUM else points)
                mark = Line2D(
                    [], [], linestyle="", marker="o", markersize=4, color=colour(k), **style
                )
                entries[k, not attracts] = (mark, label + ("" if attracts else ", unstable"))
        if (failed := kind == Kind.NONE).any():
            along_foot: Any = {
                "transform": panel.get_xaxis_transform(),
                "color": INK,
                "markersize": 4,
            }
            (mark,) = panel.plot(x[failed], np.full(failed.sum(), 0.03), "x", **along_foot)
            entries[len(Kind), False] = (mark, "no verdict")
        panel.set_xscale("log" if is_geometric(x) else "linear")
    axes[-1].set_xlabel(text(name))
    legend = [entries[key] for key in sorted(entries)]
    if (result["state_min"] < result["state_max"]).any():
        legend.append((Patch(color=INK, alpha=0.08, linewidth=0), "range"))
    add_legend(axes, ax is None, legend)
    return titled(axes, ax is None, result, what)
