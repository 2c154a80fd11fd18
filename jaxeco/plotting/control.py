"""Figures for optimal controls."""

import json
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxeco.plotting.series import state_style
from jaxeco.plotting.style import (
    INK,
    MOST_PANELS,
    add_legend,
    chosen_states,
    colour,
    squeezed,
    stacked,
    titled,
)

_MOST_LINES = 8


def _stack(ax: Axes | None, labels: Sequence[str], height: float) -> list[Axes]:
    """Panels that share the time axis; in the caller's axes, only the first."""
    axes = stacked(ax, labels[: MOST_PANELS + 2 if ax is None else 1], height)
    axes[-1].set_xlabel("time")
    return axes


def _path(one: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """One state under control, through both sides of every pulse."""
    parts = [("time", "trajectory")]
    if "pulse" in one.dims:
        parts = [("pulse", "before_pulse"), ("pulse", "after_pulse"), *parts]
    t = np.concatenate([one[dim].values for dim, _ in parts])
    y = np.concatenate([one[name].transpose(dim, ...).values for dim, name in parts])
    return np.sort(t), y[np.argsort(t, kind="stable")]


def _draw_limits(panel: Axes, result: xr.Dataset, name: str) -> list[tuple[Any, str]]:
    """A state's floor, ceiling and target, and their entries in the legend."""
    settings, entries = json.loads(result.attrs["settings"]), list[tuple[Any, str]]()
    for limit in ("floor", "ceiling", "target"):
        if (level := settings.get(limit, {}).get(name)) is not None:
            if limit == "target":
                mark = panel.plot(result["time"][-1], level, "x", color=INK)[0]
            else:
                mark = panel.axhline(level, color=INK, linestyle=":", zorder=3)
            entries.append((mark, f"{limit} of {name}"))
    return entries


def _one_problem(result: xr.Dataset, ax: Axes | None) -> tuple[list[Axes], list[tuple[Any, str]]]:
    names, t = result["state"].values.tolist(), result["time"].values
    apart = len(names) <= 4 and ax is None
    controls = result["control"].values.tolist()
    each = len(controls) <= 3  # in one panel, their different ranges would flatten them
    labels = [*(names if apart else ["state"]), *(controls if each else ["control"]), "costate"]
    axes = _stack(ax, labels, 1.5 if len(labels) < 5 else 1.2)
    entries: list[tuple[Any, str]] = []
    for i, name in enumerate(names):
        one, panel, style = result.sel(state=name), axes[i * apart], state_style(i)
        faint: Any = {"alpha": 0.5, "linewidth": 0.8} if "sample" in result.dims else {}
        paths = [
            one[k].transpose("time", ...).values for k in ("trajectory", "uncontrolled", "costate")
        ]
        panel.plot(t, paths[1], color=colour(i), **{"linewidth": 1.0, **faint}, linestyle="--")
        panel.plot(*_path(one), **style, **faint)
        entries.append((Line2D([], [], **style), name))
        entries += _draw_limits(panel, result, name)
        if len(axes) > 1:  # a member's costate carries its weight, so the sample's is their sum
            axes[-1].plot(t, paths[2].reshape(len(t), -1).sum(1), **style)
    for i, name in enumerate(controls if len(axes) > 1 else ()):
        values = result["schedule"].sel(control=name).values
        steps = axes[i - len(controls) - 1 if each else -2].stairs(
            values, t, baseline=None, linewidth=1.6, color=colour(len(names) + i)
        )
        entries.append((steps, str(name)))
    return axes, [
        *entries,
        (Line2D([], [], color=INK, linestyle="--", linewidth=1), "without control"),
    ]


def _many_problems(result: xr.Dataset, ax: Axes | None) -> tuple[list[Axes], list[tuple[Any, str]]]:
    """The policies and paths of a few problems from across the grid."""
    cost, controls = result["cost"], result["control"].values.tolist()
    names, t = result["state"].values.tolist()[:4], result["time"].values
    axes, entries = _stack(ax, [*controls, *names], 1.5), []
    picks = np.unique(np.linspace(0, cost.size - 1, _MOST_LINES).round().astype(int))
    for flat, shade in zip(
        picks, plt.get_cmap("viridis")(np.linspace(0, 0.9, len(picks))), strict=True
    ):
        one = result.isel(dict(zip(cost.dims, np.unravel_index(flat, cost.shape), strict=True)))
        for panel, name in zip(axes, controls, strict=False):
            panel.stairs(
                one["schedule"].sel(control=name), t, baseline=None, color=shade, linewidth=1.3
            )
        for panel, name in zip(axes[len(controls) :], names, strict=False):
            panel.plot(
                *_path(one.sel(state=name)),
                color=shade,
                linewidth=1.3,
            )
        where = ", ".join(f"{dim} = {one[dim].item():.3g}" for dim in cost.dims)
        entries.append((Line2D([], [], color=shade), f"{where}: cost {one['cost'].item():.4g}"))
    for panel, name in zip(axes[len(controls) :], names, strict=False):
        entries += _draw_limits(panel, result, name)
    return axes, entries


def draw_control(
    result: xr.Dataset, ax: Axes | None, states: Sequence[str] | None = None
) -> Figure:
    """States with and without control, the controls and the costates."""
    result, _ = squeezed(chosen_states(result, states), result["cost"].dims)
    axes, entries = (_many_problems if result["cost"].ndim else _one_problem)(result, ax)
    add_legend(axes, ax is None, entries)
    what = "optimal control" + ("" if result["converged"].all() else " (not converged)")
    return titled(axes, ax is None, result, what)
