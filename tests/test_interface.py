"""Files, figures and the command line."""

import importlib
import inspect
import json
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import h5netcdf
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco import catalogue
from jaxeco.cli import main

ROOT = Path(__file__).parents[1]
GROUP = je.load_model("group-defence")
AXIS = np.linspace(0, 1, 24)


@pytest.fixture(scope="module")
def results():
    return {
        "one": je.simulate(GROUP, np.linspace(0, 50, 51)),
        "few": je.simulate(GROUP, [0, 1, 2], vary={"S": [0.1, 0.2]}),
        "many": je.simulate(GROUP, [0, 1, 2], samples={"S": AXIS, "P": AXIS}),
        "basins": je.basins(GROUP, vary={"S": AXIS, "P": AXIS}),
        "strip": je.basins(GROUP, vary={"P": np.geomspace(1e-3, 1, 9)}),
        "points": je.basins(GROUP, samples={"S": AXIS, "P": AXIS[::-1]}),
        "single": je.basins(GROUP),
        "line": je.scan(GROUP, vary={"theta": [0.1, 0.3, 0.9]}),
        "cube": je.scan(GROUP, vary={"theta": [0.1, 0.9], "P": [0, 0.7], "S": [0.2, 0.4]}),
    }


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_results_come_back_whole(results, suffix, tmp_path):
    for name, result in results.items():
        je.save(result, tmp_path / f"{name}{suffix}")
        xr.testing.assert_identical(loaded := je.load(tmp_path / f"{name}{suffix}"), result)
        assert {k: v.dtype.kind for k, v in loaded.items()} == {
            k: v.dtype.kind for k, v in result.items()
        }
    assert json.loads(loaded.attrs["model"])["equations"]["S"].startswith("a*S")
    assert json.loads(loaded.attrs["settings"])["rtol"] == 1e-7
    assert "diffrax" in json.loads(loaded.attrs["versions"])


def test_a_stored_format_1_result_still_opens():
    result = je.load(ROOT / "tests/data/format-1-basins.nc")
    assert result["basin"].values.tolist() == [[2, 2, 2], [1, 0, 0], [1, 0, 0]]
    assert legend(je.plot(result))[0] == "S and P coexist: 44.4%"


def test_csv_has_a_row_for_each_member(results, tmp_path):
    for name, result in results.items():
        je.save(result, tmp_path / f"{name}.csv")
    table = pd.read_csv(tmp_path / "basins.csv").set_index(["S", "P"])
    assert table.loc[1.0, 1.0][["label", "status"]].tolist() == ["S and P coexist", "ok"]
    je.save(results["basins"].sortby("fraction"), tmp_path / "sorted.csv")
    assert (tmp_path / "sorted.csv").read_text() == (tmp_path / "basins.csv").read_text()
    with pytest.raises(ValueError, match="every attractor"):
        je.save(results["basins"].isel(attractor=[1]), tmp_path / "part.csv")
    table = pd.read_csv(tmp_path / "few.csv")
    assert_allclose(
        table["trajectory_P"], results["few"]["trajectory"].sel(state="P").values.ravel()
    )


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_nothing_is_overwritten_by_accident(results, name, tmp_path, monkeypatch):
    je.save(results["one"], tmp_path / name)
    with pytest.raises(ValueError, match="overwrite"):
        je.save(results["few"], tmp_path / name)
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        for writer in ("to_netcdf", "to_zarr"):
            broken.setattr(xr.Dataset, writer, lambda *a, **k: 1 / 0)
        je.save(results["few"], tmp_path / name, overwrite=True)
    xr.testing.assert_identical(je.load(tmp_path / name), results["one"])
    je.save(results["few"], tmp_path / name, overwrite=True)
    xr.testing.assert_identical(je.load(tmp_path / name), results["few"])
    assert os.listdir(tmp_path) == [name]


def test_foreign_newer_and_damaged_files_are_refused(results, tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    je.save(results["one"].assign_attrs(jaxeco_format=99), tmp_path / "newer.nc")
    (tmp_path / "damaged.nc").write_text("no")
    for name, message in (
        ("foreign", "not written by"),
        ("newer", "Upgrade"),
        ("damaged", "damaged"),
    ):
        with pytest.raises(ValueError, match=message):
            je.load(tmp_path / f"{name}.nc")


def test_every_result_draws_alone_and_into_given_axes(results):
    selections = [
        results["cube"].isel(S=0),
        results["basins"].isel(S=5),
        results["one"].sel(state="P"),
    ]
    for result in [*results.values(), *selections]:
        je.plot(result).canvas.draw()
        figure, ax = plt.subplots()
        assert je.plot(result, ax=ax) is figure
        assert figure.axes == [ax]
        assert ax.has_data()
        plt.close("all")


def test_a_basin_map_shows_its_data_the_right_way_round(results):
    figure = je.plot(results["basins"])
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "P")
    assert (ax.collections[0].get_array() == results["basins"]["basin"].values.T).all()
    assert_allclose(ax.lines[0].get_xydata(), [[0.1616853932, 0.6097363821]])
    names = [label.split(":")[0] for label in legend(figure)]
    assert names == ["S and P coexist", "S alone", "all die out, unstable"]
    assert legend(je.plot(results["cube"])) == ["S and P coexist: 25.0%", "S alone: 75.0%"]


def test_the_main_job_from_a_shell(tmp_path, shared_compilation_cache):
    line = re.search(r"^jaxeco basins .*", (ROOT / "README.md").read_text(), re.M)[0]
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(shared_compilation_cache)}
    output = subprocess.check_output(
        [sys.executable, "-m", *line.split()], cwd=tmp_path, env=environment, text=True
    )
    assert re.search(r"S and P coexist +equilibrium +yes +95\.65%.* 0\.161685 +0\.609736", output)
    assert je.load(tmp_path / "basins.nc")["basin"].shape == (512, 512)
    assert plt.imread(tmp_path / "basins.png").shape[0] > 1000


def test_importing_has_one_side_effect_which_the_user_can_refuse():
    code = (
        "import sys, jaxeco, jax;"
        "print(jax.numpy.ones(1).dtype, {'matplotlib', 'dask', 'zarr'} & set(sys.modules))"
    )
    environment = {**os.environ, "JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.strip() == "float32 set()"


def test_other_verbs(tmp_path, capsys):
    assert (
        run(
            "simulate",
            "group-defence",
            "--set",
            "S=0.01",
            "--set",
            "P=3",
            "--t-end",
            9,
            "--out",
            tmp_path / "r.nc",
        )
        == 0
    )
    assert "t = 5.11092" in capsys.readouterr().out
    assert run("plot", tmp_path / "r.nc", "--log") == 0
    assert (tmp_path / "r.png").exists()
    assert run("scan", "group-defence", "--vary", "theta=0.01:1:3:log") == 0
    assert re.search(r"S and P coexist +66\.67% +2 +- +0\.01 to 0\.1\n", capsys.readouterr().out)
    assert run("models") == 0
    output = capsys.readouterr().out
    assert all(name in output for name in catalogue.names())
    assert all(part in output for part in ("Ghosh", "beta*S^gamma*P", "prey growth rate"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("basins group-defense", "Did you mean 'group-defence'"),
        ("basins missing.toml", "no model file"),
        ("basins competition --vary N1=0:1", "LO:HI:COUNT"),
        ("basins competition --vary N1=1:0:5", "LO must be below HI"),
        ("basins competition --vary N1=0:1:5:log", "above zero"),
        ("basins competition --vary N1=0:1:2.5", "whole number"),
        ("scan competition --set r1=fast", "not a finite number"),
        ("scan competition --set r1=1 --vary r1=1,2", "both set and varied"),
        ("scan competition --out nowhere/r.nc", "does not exist"),
        ("scan competition --plot r.gif", "format"),
        ("scan competition --out taken.nc", "--overwrite"),
        ("simulate competition --t-end -1", "--t-end"),
        ("simulate competition --fast", "--fast"),
        ("plot taken.nc", "damaged"),
    ],
)
def test_bad_input_exits_2_with_one_message(line, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("taken.nc").write_text("mine")
    assert run(*line.split()) == 2
    captured = capsys.readouterr()
    assert message in captured.err
    assert "Traceback" not in captured.err
    assert (captured.out, Path("taken.nc").read_text()) == ("", "mine")


def test_the_command_plays_no_tricks_on_its_process(tmp_path):
    code = """
import gc, os, sys, types, jax
before = list(sys.meta_path), gc.get_threshold(), dict(os.environ)
import jaxeco.cli
sys.argv = ["jaxeco", "basins", "--help"]
try:
    jaxeco.cli.main()
finally:
    assert before == (sys.meta_path, gc.get_threshold(), os.environ)
    assert type(jaxeco) is types.ModuleType and None not in sys.modules.values()
    assert "xarray" not in sys.modules and jax.numpy.ones(1).dtype == "float64"
"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "--vary" in output


def test_no_subpackage_hides_a_public_name():
    for module in pkgutil.walk_packages(je.__path__, "jaxeco."):
        if module.name != "jaxeco.__main__":
            importlib.import_module(module.name)
    assert not [name for name in je.__all__ if inspect.ismodule(getattr(je, name))]


def test_netcdf_suits_r_and_describes_its_variables(results, tmp_path):
    je.save(results["basins"], tmp_path / "b.nc")
    with h5netcdf.File(tmp_path / "b.nc") as file:
        for owner in (file, *file.variables.values()):
            assert not [k for k, v in owner.attrs.items() if np.asarray(v).dtype == np.int64]
        assert all(variable.attrs["long_name"] for variable in file.variables.values())
    plain = xr.load_dataset(tmp_path / "b.nc")
    assert plain["basin"].dtype == np.int32 and plain["basin"].attrs["valid_min"] == 0
    assert plain["S"].attrs["long_name"] == "initial prey"
