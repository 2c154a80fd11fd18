"""The verbs that work from equilibria: equilibria, stability and bifurcations."""

from pathlib import Path
from typing import Annotated, Any

import typer

import jaxeco as je
from jaxeco.cli import options as o
from jaxeco.cli import tables

Box = Annotated[
    list[str] | None,
    typer.Option("--box", metavar="STATE=LO:HI", help="Seek equilibria only here. Repeatable."),
]
Community = Annotated[
    list[str] | None,
    typer.Option(
        "--community", metavar="A,B", help="Search only these species together. Repeatable."
    ),
]


def _region(box: list[str] | None, communities: list[str] | None) -> dict[str, Any]:
    lists = [o.read_names([text]) for text in communities or ()]
    return {"box": o.read_ranges("--box", box), "communities": lists or None}


Over = Annotated[Path | None, typer.Option("--over", help="Draw on top of this saved map.")]


@o.app.command()
def equilibria(
    source: o.Source,
    settings: o.Set = None,
    box: Box = None,
    community: Community = None,
    orbit: Annotated[
        list[str] | None,
        typer.Option(metavar="N=1,P=2", help="Draw the orbit from this start. Repeatable."),
    ] = None,
    out: o.Out = None,
    plot: o.Plot = None,
    over: Over = None,
    overwrite: o.Overwrite = False,
) -> None:
    """All feasible equilibria, their types, and a phase portrait."""
    outputs, beneath = o.Outputs(out, plot, overwrite), over and je.load(over)
    orbits = [
        o.named("--orbit", "STATE=VALUE,...", text.split(","), o.number) for text in orbit or ()
    ]
    result = je.equilibria(o.read_model(source, settings), orbits=orbits, **_region(box, community))
    tables.show_equilibria(result)
    outputs.write(result, over=beneath)


@o.app.command()
def stability(
    source: o.Source,
    settings: o.Set = None,
    vary: o.Vary = None,
    box: Box = None,
    community: Community = None,
    out: o.Out = None,
    plot: o.Plot = None,
    overwrite: o.Overwrite = False,
    quiet: o.Quiet = False,
) -> None:
    """Which communities are stable, over a grid of parameters."""
    outputs, grid = o.Outputs(out, plot, overwrite), o.read_grid(vary)
    model = o.read_model(source, settings, grid)
    result = je.stability_map(
        model, vary=grid, progress=False if quiet else None, **_region(box, community)
    )
    tables.show_stability(result)
    outputs.write(result)


@o.app.command()
def bifurcations(
    source: o.Source,
    ranges: Annotated[
        list[str] | None,
        typer.Option("--vary", metavar="NAME=LO:HI", help="A parameter's range; give one or two."),
    ] = None,
    settings: o.Set = None,
    cycles: Annotated[bool, typer.Option(help="Follow the cycles from each Hopf point.")] = True,
    at: Annotated[
        list[float] | None, typer.Option(help="Put a node at this value. Repeatable.")
    ] = None,
    box: Box = None,
    community: Community = None,
    out: o.Out = None,
    plot: o.Plot = None,
    over: Over = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Branches and bifurcations along one parameter, or their curves in two."""
    outputs, beneath = o.Outputs(out, plot, overwrite), over and je.load(over)
    free = o.read_ranges("--vary", ranges)
    if len(free) not in (1, 2):
        raise ValueError("Give the range of one parameter or of two, as in --vary K=0.1:10.")
    model = o.read_model(source, settings, free)
    result = je.bifurcations(model, free, cycles=cycles, at=at or (), **_region(box, community))
    tables.show_bifurcations(result)
    outputs.write(result, over=beneath)
