"""The two promises: released programs keep working, and released files keep opening."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxeco as je
from jaxeco.io.store import Claim
from tests.released import record

RELEASES = sorted(path.parent for path in Path(record.__file__).parent.glob("*/surface.json"))
# Where points fall along a curve is no promise, and nor is the rounding in a residual.
UNPINNED = ("node_", "curve_path", "orbit", "state_peaks", "optimality", "restart_sum_of_squares")


@pytest.fixture(scope="module", params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param.name)
    shutil.unpack_archive(request.param / "files.tar.xz", folder)
    shutil.copy(request.param / "surface.json", folder)
    return folder


def assert_holds(result, old):
    """`result` has all that `old` has. It may have more."""
    assert old.attrs.keys() <= result.attrs.keys()
    for name in ("model", "settings"):
        was, now = json.loads(old.attrs[name]), json.loads(result.attrs[name])
        assert now.pop("scale", 0) == pytest.approx(
            was.pop("scale", 0)
        )  # a search computes its own
        assert was.items() <= now.items()
    for name, was in old.variables.items():
        now = result.variables[name]
        assert (now.dims, now.dtype.kind) == (was.dims, was.dtype.kind), name
        assert (name in result.coords) == (name in old.coords), name
        assert now.attrs.get("flag_meanings", "").startswith(was.attrs.get("flag_meanings", ""))
        if name.startswith(UNPINNED):
            continue
        if was.dtype.kind == "f":
            np.testing.assert_allclose(now, was, rtol=1e-3, atol=1e-5, err_msg=name)
        else:
            np.testing.assert_array_equal(now, was, err_msg=name)


def test_released_names_and_signatures_remain(release):
    old, new = json.loads((release / "surface.json").read_text()), record.surface()
    assert set(old["names"]) <= set(new["names"])
    for name, parameters in old["signatures"].items():
        now = new["signatures"][name]
        assert all(parameter in now for parameter in parameters), name
        positional = [p for p in parameters if "POSITIONAL" in p[1]]
        assert now[: len(positional)] == positional, name
        assert all(p in parameters or p[2] or p[1].startswith("VAR") for p in now), name


def test_released_verbs_and_flags_remain(release):
    old, new = json.loads((release / "surface.json").read_text()), record.surface()
    for verb, flags in old["verbs"].items():
        now = new["verbs"][verb]
        assert {flag: now.get(flag) for flag in flags} == flags, verb
        assert not [flag for flag in now if now[flag]["required"] and flag not in flags], verb


@pytest.mark.parametrize("name", record.JOBS)
def test_a_released_result_opens_whole_and_can_be_drawn_and_saved(release, name, tmp_path):
    result = je.load(release / f"{name}.nc")
    xr.testing.assert_equal(result, xr.load_dataset(release / f"{name}.nc", engine="h5netcdf"))
    assert any(ax.has_data() for ax in je.plot(result).axes)
    je.save(result, tmp_path / "table.csv")
    header = (tmp_path / "table.csv").read_text().split("\n")[0]
    assert header == (release / f"{name}.header").read_text()


def test_released_stores_and_models_open(release):
    for name in ("streamed", "saved"):
        found = je.load(release / f"basins.{name}.zarr")
        xr.testing.assert_allclose(found, je.load(release / "basins.nc"), atol=1e-5)
    pickled = pickle.loads((release / "stock.pickle").read_bytes())
    for model in (je.load_model(release / "stock.toml"), pickled):
        assert repr(model) == repr(record.STOCK) and model.pulses == record.STOCK.pulses
    xr.testing.assert_identical(je.simulate(pickled, [0, 2.5]), je.simulate(record.STOCK, [0, 2.5]))


@pytest.mark.slow
@pytest.mark.parametrize("name", record.JOBS)
def test_a_released_call_gives_what_it_gave(release, name):
    assert_holds(result := record.JOBS[name](), je.load(release / f"{name}.nc"))
    varied = {*json.loads(result.attrs["model"])["params"]}
    for key, variable in result.variables.items():
        assert variable.attrs["long_name"] != key or key in {*varied, "time"}


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=[pytest.mark.slow] * (k != "basins")) for k in record.TILED],
)
def test_a_released_partial_store_is_finished(release, name, monkeypatch):
    staged, stage = [], Claim.stage_tile
    monkeypatch.setattr(Claim, "stage_tile", lambda *a: staged.append(a[1]) or stage(*a))
    path = release / f"{name}.partial.zarr"
    with pytest.warns(je.JaxecoWarning, match="partial"):
        je.load(path)
    assert_holds(record.TILED[name](store=path), je.load(release / f"{name}.nc"))
    assert min(staged) == 2
