"""Figures of the boundaries between basins, and of a map's entropy."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxeco.plotting import basins
from jaxeco.plotting.maps import cell_edges, label_axes
from jaxeco.plotting.style import (
    INK,
    add_legend,
    colour,
    figure_of,
    is_geometric,
    panels,
    squeezed,
    text,
    titled,
)


def on_basins(result: xr.Dataset, ax: Axes | None) -> Axes:
    """Axes that hold the basin map of a result, which has one or two dimensions."""
    figure = basins.draw(result, ax)
    return ax or figure.axes[0]


def retitled(panel: Axes, own: bool, result: xr.Dataset, what: str) -> Figure:
    """The figure, with the heading of what was drawn last."""
    panel.set_title("")
    return titled([panel], own, result, what)


def draw_boundary(result: xr.Dataset, ax: Axes | None) -> Figure:
    """The figure for `basin_boundary`. Of three or more states, the third is shown as colour."""
    names = [str(dim) for dim, size in result["basin"].sizes.items() if size > 1]
    point = result["point"].sel(state=names).transpose("state", ...).values.reshape(len(names), -1)
    if len(names) > 2:
        (panel,) = panels(ax, 1, (5.4, 4.2))
        marks = panel.scatter(point[0], point[1], 6, point[2], linewidths=0, rasterized=True)
        figure_of(panel).colorbar(marks, ax=panel, label=text(names[2]))
        label_axes(panel, result["basin"], *names[:2])
        return titled([panel], ax is None, result, "basin boundary")
    panel = on_basins(result, ax)
    x, y = [*point, np.full(point.shape[1], 0.5)][:2]
    style: dict[str, Any] = {"marker": ".", "markersize": 3}
    if len(names) == 1:
        style = {"marker": "|", "markersize": 14}
    (line,) = panel.plot(x, y, color=INK, linestyle="", scalex=False, scaley=False, **style)
    if len(x) and ax is None:
        add_legend([panel], True, [(line, f"boundary, to {result['error'].max().item():.1g}")])
    return retitled(panel, ax is None, result, "basin boundary")


def _mapped(panel: Axes, values: xr.DataArray, label: str) -> None:
    """Values over one or two dimensions, with any further one at its middle."""
    values = values.isel({dim: values.sizes[dim] // 2 for dim in values.dims[2:]})
    names = [str(dim) for dim in values.dims]
    values = values.sortby(names)
    edges: list[Any] = [*(cell_edges(values[name].values) for name in names), [0, 1]][:2]
    top = max(np.log(2), np.nan_to_num(values.values).max())
    mesh = panel.pcolormesh(
        *edges, np.atleast_2d(values.values.T), cmap="magma_r", vmin=0, vmax=top
    )
    panel.set_facecolor("#DDDDDD")
    label_axes(panel, values, *[*names, None][:2])
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_label_text(axis.get_label_text().removesuffix("_box"))
    figure_of(panel).colorbar(mesh, ax=panel, label=label)


def draw_entropy(result: xr.Dataset, ax: Axes | None) -> Figure:
    """The figure for `basin_entropy`: the boxes of one map, or the means over parameters."""
    result, _ = squeezed(result, result["basin_entropy"].dims)
    mean, (panel,), what = result["basin_entropy"], panels(ax, 1, (5.4, 3.8)), "basin entropy"
    if mean.ndim == 0:
        _mapped(panel, result["box_entropy"], "entropy of a box")
        what += f" {mean.item():.3g}"
    elif mean.ndim > 1:
        _mapped(panel, mean, what)
    else:
        name, entries = str(mean.dims[0]), []
        for i, measure in enumerate(("basin_entropy", "boundary_entropy")):
            values = result[measure].sortby(name)
            (line,) = panel.plot(values[name], values, ".-", color=colour(i))
            entries.append((line, measure.replace("_", " ")))
        limit = panel.axhline(np.log(2), color=INK, linestyle="--", linewidth=0.9)
        panel.set(xlabel=text(name), ylabel="entropy", ylim=(0, None))
        panel.set_xscale("log" if is_geometric(mean[name].values) else "linear")
        add_legend([panel], ax is None, [*entries, (limit, "log 2")])
    return titled([panel], ax is None, result, what)
