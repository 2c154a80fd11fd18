"""The verbs that run a grid of members: simulate, basins and scan."""

from typing import Annotated, Any

import typer

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.cli import tables


def _ask(
    question: Any, source: str, settings: Any, vary: Any, *more: Any, quiet: bool, **options: Any
) -> Any:
    grid = o.read_grid(vary)
    model = o.read_model(source, settings, grid)
    return question(
        model, *more, vary=grid, progress=False if quiet else None, **o.given(**options)
    )


@o.app.command()
def simulate(
    source: o.Source,
    t_end: o.TEnd = 100.0,
    t_start: o.TStart = 0.0,
    points: o.Points = 501,
    settings: o.Set = None,
    vary: o.Vary = None,
    out: o.Out = None,
    plot: o.Plot = None,
    log: o.Log = False,
    overwrite: o.Overwrite = False,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_steps: o.MaxSteps = None,
    dtype: o.Dtype = None,
    engine: Annotated[str, typer.Option(help="blocks, or diffrax for plain solves.")] = "blocks",
    quiet: o.Quiet = False,
) -> None:
    """Trajectories, for one start or a grid of them."""
    outputs = o.Outputs(out, plot, overwrite)
    ts = o.read_times(t_start, t_end, points)
    accuracy = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "dtype": dtype}
    result = _ask(je.simulate, source, settings, vary, ts, quiet=quiet, engine=engine, **accuracy)
    tables.show_simulation(result)
    outputs.write(result, log=log)


def _long_run_verb(question: Any, show: Any, text: str) -> None:
    @o.app.command(question.__name__, help=text)
    def verb(
        source: o.Source,
        settings: o.Set = None,
        vary: o.Vary = None,
        out: o.Out = None,
        plot: o.Plot = None,
        overwrite: o.Overwrite = False,
        rtol: o.Rtol = None,
        atol: o.Atol = None,
        max_steps: o.MaxSteps = None,
        dtype: o.Dtype = None,
        quiet: o.Quiet = False,
    ) -> None:
        outputs = o.Outputs(out, plot, overwrite)
        accuracy = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "dtype": dtype}
        result = _ask(question, source, settings, vary, quiet=quiet, **accuracy)
        show(result)
        outputs.write(result)


_long_run_verb(je.basins, tables.show_basins, "The attractors, and which start reaches which.")
_long_run_verb(je.scan, tables.show_scan, "The long-run outcome over parameters and starts.")
