"""Figures for fits."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.plotting.series import state_style
from jaxeco.plotting.style import (
    MOST_PANELS,
    add_legend,
    chosen_states,
    colour,
    stacked,
    titled,
)

_MOST_LINES = 8


def _stack(ax: Axes | None, labels: Sequence[str], height: float) -> list[Axes]:
    """Panels that share the time axis; in the caller's axes, only the first."""
    axes = stacked(ax, labels[: MOST_PANELS + 2 if ax is None else 1], height)
    axes[-1].set_xlabel("time")
    return axes


def draw_fit(
    result: xr.Dataset, ax: Axes | None, states: Sequence[str] | None = None, log: bool = False
) -> Figure:
    """The counts, and the fitted trajectory through them."""
    result = chosen_states(result, states)
    (panel,), entries = _stack(ax, ["state"], 3.2), []
    for i, name in enumerate(result["state"].values.tolist()):
        one = result.sel(state=name)
        (line,) = panel.plot(one["curve_time"], one["curve"], **state_style(i))
        (dots,) = panel.plot(one["time"], one["observed"], "o", color=colour(i), markersize=4)
        seen = one["observed"].notnull().any()
        entries.append(((line, dots), name) if seen else (line, f"{name} (not observed)"))
    panel.set_yscale("log" if log else "linear")
    add_legend([panel], ax is None, entries)
    return titled(
        [panel], ax is None, result, "fit" + ("" if result["converged"] else " (not converged)")
    )
