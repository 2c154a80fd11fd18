"""Record the installed jaxeco's surface and stored files. See this package's docstring."""

import inspect
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import typer

import jaxeco as je
from jaxeco.cli.options import app

GROUP = je.load_model("group-defence")
RIVALS = je.load_model("competition")
CYCLER = je.load_model("rosenzweig-macarthur")
STOCK = je.Model.from_equations(
    {"N": "r*N*(N - A)*(1 - N)"},
    states={"N": 0.8},
    params={"r": 4.0, "A": 0.2, "keep": 0.9},
    pulses=[je.Pulse({"N": "keep*N"}, every=1)],
    name="stock",
    meanings={"N": "biomass"},
)
AXIS = np.linspace(0.05, 1, 6)
STARTS = {"N1": AXIS, "N2": 1.1 * AXIS}
COUNTS = {"year": [0, 1, 3, 6, 10], "N": [0.31, 0.42, 0.58, 0.66, 0.69]}

# Those that can stream to a store.
TILED = {
    "simulate": lambda **o: je.simulate(
        GROUP, [0, 1, 9], vary={"S": [0.01, 1]}, samples={"P": 3 * AXIS}, **o
    ),
    "scan": lambda **o: je.scan(CYCLER, vary={"K": np.linspace(0.3, 4, 12)}, **o),
    "scan-pulsed": lambda **o: je.scan(STOCK, vary={"keep": np.linspace(0.4, 0.95, 12)}, **o),
    "basins": lambda **o: je.basins(CYCLER, vary={"N": [0, 1, 2], "P": [0, 1, 2, 3]}, **o),
    "basins-pulsed": lambda **o: je.basins(STOCK, vary={"N": np.linspace(0.05, 1, 12)}, **o),
    "basins-across": lambda **o: je.basins(
        GROUP.replace(gamma=1),
        vary={"theta": [0.4, 0.45, 0.5]},
        samples={"S": [0.2, 0.3, 0.9, 0.1], "P": [0.5, 0.6, 0.01, 0.4]},
        **o,
    ),
    "stability_map": lambda **o: je.stability_map(
        GROUP, vary={"theta": [0.1, 0.4, 0.7], "d": [0.05, 0.2, 0.3, 0.5]}, **o
    ),
}
JOBS = TILED | {
    "equilibria": lambda: je.equilibria(je.load_model("spruce-budworm")),
    "bifurcations": lambda: je.bifurcations(CYCLER, {"K": (0.2, 2.5)}),
    "bifurcations-curves": lambda: je.bifurcations(GROUP, {"theta": (0.1, 0.7), "d": (0.05, 0.4)}),
    "resilience": lambda: je.resilience(RIVALS, vary=STARTS),
    "basin_boundary": lambda: je.basin_boundary(RIVALS, vary=STARTS, tolerance=1e-5),
    "basin_entropy": lambda: je.basin_entropy(je.basins(RIVALS, vary=STARTS), box=2),
    "sensitivity": lambda: je.sensitivity(GROUP, [0, 1, 9], wrt=["theta", "P"]),
    "optimal_control": lambda: je.optimal_control(
        STOCK,
        {"keep": (0.5, 1)},
        running_cost="N^2",
        pulse_cost="9*(1 - keep)^2",
        t_end=3,
        samples={"r": [3, 4]},
        starts=1,
    ),
    "fit": lambda: je.fit(je.load_model("spruce-budworm"), COUNTS, free=["r", "N"]),
    "impulsive_certificate": lambda: je.impulsive_certificate(
        je.takagi_sugeno(je.load_model("infected-predator")), interval=[0.1, 2], strength=[0.5, 0.9]
    ),
}


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Every public name, signature and flag, as JSON data."""
    public = {name: getattr(je, name) for name in je.__all__}
    fuzzy = je.takagi_sugeno(je.load_model("infected-predator"))
    objects = {"Model": GROUP, "Pulse": STOCK.pulses[0], "takagi_sugeno()": fuzzy}
    objects["UnrolledDopri8"] = je.UnrolledDopri8()
    for owner, instance in objects.items():
        names = {*vars(type(instance)), *getattr(instance, "__dict__", ())}
        public |= {f"{owner}.{k}": getattr(instance, k) for k in names if not k.startswith("_")}

    def has_signature(value):
        return inspect.isroutine(value) or value in (je.Model, je.Pulse, je.UnrolledDopri8)

    root = typer.main.get_command(app)
    return {
        "names": sorted(public),
        "signatures": {
            name: _parameters(value)
            for name, value in sorted(public.items())
            if callable(value) and has_signature(value)
        },
        "verbs": {
            verb: {
                flag if flag.startswith("-") else f"argument {i}": {
                    "required": p.required,
                    "default": repr(p.default),
                    "repeatable": p.multiple,
                    "takes": "nothing" if getattr(p, "is_flag", False) else "a value",
                }
                for i, p in enumerate(sorted(command.params, key=lambda p: p.opts[0][0] == "-"))
                for flag in (*p.opts, *p.secondary_opts)
            }
            for verb, command in {"": root, **root.commands}.items()
        },
    }


def _interrupted(job, path):
    """Leave a store with two chunks done."""
    replace = Path.replace

    def stop_at_the_third(source, target):
        if Path(target).name == "2.npz":
            raise KeyboardInterrupt
        return replace(source, target)

    with mock.patch.object(Path, "replace", stop_at_the_third):
        try:
            job(store=path, chunk_size=4)
        except KeyboardInterrupt:
            return
    raise AssertionError(f"{path} was finished")


def main(folder):
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(surface(), separators=(",", ":")) + "\n")
    with tempfile.TemporaryDirectory() as scratch:
        files = Path(scratch)
        for name, job in JOBS.items():
            je.save(result := job(), files / f"{name}.nc")
            je.save(result, files / "table.csv", overwrite=True)
            (files / f"{name}.header").write_text((files / "table.csv").read_text().split("\n")[0])
        (files / "table.csv").unlink()
        for name, job in TILED.items():
            _interrupted(job, files / f"{name}.partial.zarr")
        TILED["basins"](store=files / "basins.streamed.zarr", chunk_size=4)
        je.save(TILED["basins"](), files / "basins.saved.zarr")
        je.save_model(STOCK, files / "stock.toml")
        (files / "stock.pickle").write_bytes(pickle.dumps(STOCK))
        shutil.make_archive(str(folder / "files"), "xztar", files, owner="root", group="root")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
