"""The verb `fit`."""

from pathlib import Path
from typing import Annotated

import typer

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.cli.inputs import ModelOptions
from jaxeco.cli.outputs import Outputs


@o.verb
def fit(
    source: ModelOptions,
    outputs: Outputs,
    data: Annotated[Path, typer.Argument(help="A table: times, and a column for each state.")],
    free: Annotated[list[str], typer.Option(metavar="A,B", help="What to estimate. Repeatable.")],
    scale: Annotated[str, typer.Option(help="Of the residuals: log or linear.")] = "log",
    bounds: Annotated[
        o.Texts, typer.Option("--bound", metavar="NAME=LO:HI", help="Repeatable.")
    ] = None,
    restarts: Annotated[int | None, typer.Option(help="Starting guesses.")] = None,
    time: Annotated[str | None, typer.Option(help="The column of times.")] = None,
    time_unit: Annotated[str | None, typer.Option(help="For dates: days, weeks, years.")] = None,
    t_start: Annotated[float | None, typer.Option(help="When the starts apply.")] = None,
    log: o.Log = False,
    max_steps: o.MaxSteps = None,
) -> None:
    """Estimate parameters and starts from a table of counts."""
    model = source.read()
    options = o.given(
        restarts=restarts, time=time, time_unit=time_unit, t_start=t_start, max_steps=max_steps
    )
    limits = o.read_ranges("--bound", bounds)
    result = je.fit(model, data, o.read_names(free), scale=scale, bounds=limits, **options)
    outputs.finish(result, log=log)
