"""The verb `control`."""

from typing import Annotated

import typer

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.cli.inputs import GridOptions, ModelOptions
from jaxeco.cli.outputs import Outputs


@o.verb
def control(
    source: ModelOptions,
    grid: GridOptions,
    outputs: Outputs,
    controls: Annotated[
        list[str], typer.Option("--control", metavar="NAME=LO:HI", help="A control. Repeatable.")
    ],
    t_end: o.TEnd,
    running_cost: Annotated[
        str | None, typer.Option("--running-cost", "--cost", help="An expression to integrate.")
    ] = None,
    terminal_cost: Annotated[str | None, typer.Option(help="An expression at the end.")] = None,
    pulse_cost: Annotated[str | None, typer.Option(help="An expression at each pulse.")] = None,
    pieces: Annotated[
        int | None, typer.Option(help="Stretches of constant controls. Default 100.")
    ] = None,
    t_start: o.TStart = 0.0,
    budget: Annotated[
        o.Texts, typer.Option(metavar="EXPRESSION=X", help='Its largest integral: "v*S=1000".')
    ] = None,
    floor: Annotated[o.Texts, typer.Option(metavar="STATE=X", help="Keep it above this.")] = None,
    ceiling: Annotated[o.Texts, typer.Option(metavar="STATE=X", help="Keep it below this.")] = None,
    target: Annotated[o.Texts, typer.Option(metavar="STATE=X", help="End exactly here.")] = None,
    uncertain: Annotated[
        o.Texts, typer.Option(metavar="NAME=LO:HI:COUNT", help="Values that one policy must serve.")
    ] = None,
    worst: Annotated[float, typer.Option(help="Minimise the mean of this worst share.")] = 1.0,
    starts: Annotated[int | None, typer.Option(help="Policies optimised to the end.")] = None,
    method: Annotated[str | None, typer.Option(help="gradient (default) or sweep.")] = None,
    max_iterations: Annotated[int | None, typer.Option(help="Of the optimiser.")] = None,
    quiet: o.Quiet = False,
) -> None:
    """The best time course for parameters that can be managed."""
    model, members = grid.read(source)
    if uncertain:
        if members["samples"] is not None:
            raise ValueError("Give the uncertain values either with --uncertain or as a sample.")
        members["samples"] = columns = o.read_grid(uncertain)
        source.read(columns)  # refuses a name that is both set and uncertain
    limits = {"budget": budget, "floor": floor, "ceiling": ceiling, "target": target}
    result = je.optimal_control(
        model,
        o.read_ranges("--control", controls),
        t_end=t_end,
        t_start=t_start,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        pulse_cost=pulse_cost,
        **members,
        worst=worst,
        progress=False if quiet else None,
        **o.given(
            **{k: o.named(f"--{k}", "NAME=VALUE", v, o.number) for k, v in limits.items()},
            pieces=pieces,
            starts=starts,
            method=method,
            max_iterations=max_iterations,
        ),
    )
    outputs.finish(result)
