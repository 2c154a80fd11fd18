import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxeco as je
from tests.helpers import equations, named, run

LOGISTIC = equations({"N": "r*N*(1 - N/K)"}, {"N": 0.5}, {"r": 1.3, "K": 4})
TS, VARY = np.linspace(0, 6, 41), {"r": np.linspace(0.2, 2, 7), "N": [0.1, 4, 9]}


def logistic(r, k, n):
    return k * n / (n + (k - n) * np.exp(-r * TS))


def test_a_grid_has_the_closed_form_and_a_figure_for_each_shape():
    found = je.sensitivity(LOGISTIC, TS, vary=VARY)
    assert found["sensitivity"].dims == ("r", "N", "time", "state", "wrt")
    values = np.array(np.meshgrid(VARY["r"], [4], VARY["N"], indexing="ij"))[:, :, 0, :, None]
    steps = 1e-20j * np.eye(3)[..., None, None, None]
    slopes = np.stack([logistic(*values + step).imag * 1e20 for step in steps], -1)
    assert_allclose(found["sensitivity"][:, :, :, 0], slopes, rtol=1e-6, atol=1e-7)
    shares = slopes * np.moveaxis(values, 0, -1) / logistic(*values)[..., None]
    assert_allclose(found["elasticity"][:, :, :, 0], shares, rtol=1e-6, atol=1e-7)
    mesh = je.plot(found, time=3).axes[0].collections[0]
    assert_allclose(mesh.get_array(), shares[:, :, 20, 0].T, atol=1e-6)
    line = je.plot(found.sel(N=0.1), plt.subplots()[1]).axes[0].lines[1]
    assert_allclose(line.get_xydata().T, [VARY["r"], shares[:, 0, -1, 0]], atol=1e-6)


def test_a_member_that_fails_is_alone_in_that():
    with pytest.warns(je.JaxecoWarning, match="1 of 2 grew without bound"):
        found = je.sensitivity(LOGISTIC, TS, samples={"r": [-1, 1.3], "N": [8, 0.5]})
    assert named(found["status"]) == ["unbounded", "ok"]
    assert (found["sensitivity"][0].notnull().all(["state", "wrt"]) == (np.log(2) > TS)).all()
    alone = je.sensitivity(LOGISTIC, TS)
    assert_allclose(found["sensitivity"][1], alone["sensitivity"], rtol=1e-12)
    assert "1 failed" in je.plot(found).axes[0].get_title()


@pytest.mark.slow
def test_a_store_holds_the_same_and_refuses_other_names(tmp_path):
    where = {"store": tmp_path / "s.zarr", "chunk_size": 4}
    stored = je.sensitivity(LOGISTIC, TS, vary=VARY, **where)
    xr.testing.assert_identical(stored.load(), je.sensitivity(LOGISTIC, TS, vary=VARY))
    with pytest.raises((ValueError, FileExistsError), match="other times or names"):
        je.sensitivity(LOGISTIC, TS, vary=VARY, wrt=["K", "r", "N"], **where)


@pytest.mark.slow
def test_the_command_maps_a_grid(tmp_path, capsys):
    je.save_model(LOGISTIC, tmp_path / "m.toml")
    files = ["--out", tmp_path / "s.csv", "--plot", tmp_path / "s.png"]
    grid = ["--vary", "r=1:2:3", "--t-end", 50, "--points", 2]
    assert not run("sensitivity", tmp_path / "m.toml", *grid, *files)
    assert "3 runs, at t = 50" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "s.csv").query("time == 50 and wrt == 'K'")
    assert_allclose(table[["r", "elasticity_N"]], [[1, 1], [1.5, 1], [2, 1]], rtol=1e-6)


@pytest.mark.slow
def test_more_names_than_fit_in_a_lane():
    rates = {f"N{i}": f"-k{i}*N{i}" for i in range(5)}
    model = equations(rates, dict.fromkeys(rates, 2), {f"k{i}": 0.1 * i for i in range(5)})
    found = je.sensitivity(model, [0, 3], vary={"k1": [0.1, 1]})["sensitivity"][:, -1]
    for slopes, k1 in zip(found, (0.1, 1), strict=True):
        decay = np.diag(np.exp(-3 * np.array([0, k1, 0.2, 0.3, 0.4])))
        assert_allclose(slopes, np.hstack([-6 * decay, decay]), rtol=1e-7)


@pytest.mark.slow
def test_a_derivative_that_overflows_leaves_the_others():
    model = equations({"N": "k - N", "P": "P*N"}, {"N": 2, "P": 0}, {"k": 2})
    with pytest.warns(je.JaxecoWarning, match="non-finite"):
        found = je.sensitivity(model, [0, 1000]).isel(time=-1)
    assert_allclose(found["trajectory"], [2, 0])
    assert_allclose(found["sensitivity"].sel(state="N"), [1, 0, np.nan], atol=1e-7)


@pytest.mark.slow
def test_interpolated_derivatives_between_pulses():
    pulses = [je.Pulse({"N": "keep*N"}, every="T")]
    model = equations({"N": "r*N"}, {"N": 2}, {"r": 0.3, "keep": 0.5, "T": 1.01}, pulses=pulses)
    shares = np.stack([0.3 * TS, TS // 1.01, 0 * TS, 1 + 0 * TS], 1)
    assert_allclose(je.sensitivity(model, TS)["elasticity"][:, 0], shares, atol=1e-7)


@pytest.mark.slow
def test_an_accelerators_layout_gives_the_same(monkeypatch):
    narrow = je.sensitivity(LOGISTIC, TS, vary=VARY)
    monkeypatch.setenv("JAXECO_LAYOUT", "wide")
    xr.testing.assert_allclose(je.sensitivity(LOGISTIC, TS, vary=VARY), narrow, atol=1e-7)
