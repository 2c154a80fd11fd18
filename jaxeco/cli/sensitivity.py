"""The verbs of sensitivity analysis."""

from typing import Annotated

import typer

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.cli.inputs import GridOptions, ModelOptions
from jaxeco.cli.running import Streaming


@o.verb
def sensitivity(
    source: ModelOptions,
    grid: GridOptions,
    outputs: Streaming,
    wrt: Annotated[o.Texts, typer.Option(metavar="A,B", help="Names; by default, all.")] = None,
    t_end: o.TEnd = 100.0,
    t_start: o.TStart = 0.0,
    points: o.Points = 501,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    max_steps: o.MaxSteps = None,
    quiet: o.Quiet = False,
) -> None:
    """How the trajectory changes with each parameter and start, for one member or a grid."""
    ts, (model, members) = o.read_times(t_start, t_end, points), grid.read(source)
    options = o.given(wrt=o.read_names(wrt) or None, rtol=rtol, atol=atol, max_steps=max_steps)
    with outputs.arguments() as where:
        result = je.sensitivity(
            model, ts, progress=False if quiet else None, **members, **options, **where
        )
    outputs.finish(result)
