"""Curves of cycles in two parameters, against closed forms and a scan on both of their sides."""

import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxeco as je
from jaxeco.continuation.regions import find_regions
from jaxeco.continuation.stable_sets import Label
from tests.helpers import equations, legend, named

pytestmark = pytest.mark.slow

# With `ring`, r' = r (p + b r^2 - c r^4) and the angle turns at 1 - s q x. With `loop`, orbits
# tend to the level p - q^2 of H, and the level 0 is a saddle's loop.
PLANAR = equations(
    {
        "x": "ring*(g*x - (1 - s*q*x)*y) + loop*y",
        "y": "ring*(g*y + (1 - s*q*x)*x) + loop*(x - x^2 - y*(H - p + q^2)/(1 + y^4))",
    },
    {"x": 1, "y": 0.3},
    {"p": 0, "q": 0, "ring": 1, "loop": 0, "b": -1, "c": 0, "s": 0},
    definitions={
        "g": "p + (b + c*q)*(x^2 + y^2) - c*(x^2 + y^2)^2",
        "H": "y^2/2 - x^2/2 + x^3/3",
    },
    signed=["x", "y"],
)
# Round the cycle r^2 = p, (u, v) grows at p - q + k sqrt(p) and turns by w of a turn. So with w a
# half, a multiplier is negative. The species z grows at p + q - d when rare.
TWISTED = equations(
    {
        "x": "(p - r2)*x - y",
        "y": "(p - r2)*y + x",
        "u": "(g + k*x)*u + (k*y - w)*v",
        "v": "(g - k*x)*v + (k*y + w)*u",
        "z": "z*(r2 + q - d - z)",
    },
    {"x": 1, "y": 0.1, "u": 0.1, "v": 0.1, "z": 0.1},
    {"p": 0.5, "q": 0.5, "k": 0, "w": 0.5, "d": 0},
    definitions={"r2": "x^2 + y^2", "g": "r2 - q - u^2 - v^2"},
    signed=list("xyuv"),
)


def curve(result, kind):
    """The parameters along the one curve of cycles of that kind."""
    cyclic = result["node_period"].notnull().values
    own = (result["branch_kind"].values[result["node_branch"]] == kind) & cyclic
    assert len(set(result["node_branch"].values[own])) == 1
    return result["node_params"].values[own].T


def beside(model, result, kind, shift):
    """Scans below and above three points of a curve, by a `shift` in the first parameter."""
    first, second = (x[np.array([1, 2, 3]) * len(x) // 4] for x in curve(result, kind))
    names = result["param"].values.tolist()
    return [
        je.scan(model, samples=dict(zip(names, (first + step, second), strict=True)))
        for step in (-shift, shift)
    ]


def label_at(result, *point):
    edges = result["region_edges"].values.T
    cell = [np.searchsorted(x, value) - 1 for x, value in zip(edges, point, strict=True)]
    number = result["region_map"].values[*cell]
    return result["region_label"].values[number] if number >= 0 else None


def ends(result, kind):
    own = result.isel(branch=result["branch_kind"].values == kind)
    return sorted([*own["branch_start"].values, *own["branch_end"].values])


def test_a_fold_of_cycles_from_a_generalized_hopf_point(tmp_path, capsys):
    model = PLANAR.replace(b=0, c=1)
    result = je.bifurcations(model, {"p": (-0.5, 0.2), "q": (-0.3, 1.2)})
    p, q = curve(result, "cycle-fold")
    assert_allclose(p, -(q**2) / 4, atol=1e-8)
    assert ends(result, "cycle-fold") == ["generalized-hopf", "range"]
    assert not result["node_stable"].any()
    below, above = beside(model, result, "cycle-fold", 0.003)
    assert (named(below["kind"]), named(above["kind"])) == (["equilibrium"] * 3, ["cycle"] * 3)

    both = "bistable: equilibrium or cycle"
    found = [label_at(result, *x) for x in ((-0.3, 0.5), (-0.1, 1), (0.1, 0.5))]
    assert found == ["equilibrium", both, "cycle"]
    shares = dict(zip(result["region_label"].values, result["region_share"].values, strict=True))
    assert shares[both] == pytest.approx(1.2**3 / 12 / (0.7 * 1.5), abs=0.005)
    for label, inside in zip(result["region_label"], result["region_params"].values, strict=True):
        assert label_at(result, *inside) == label

    figure = je.plot(result)
    assert {"cycle fold", f"{list(shares).index(both)}  {both}"} <= set(legend(figure))
    for number in figure.axes[0].texts:
        assert label_at(result, *number.xy) == result["region_label"][int(number.get_text())]
    assert len(figure.axes[0].texts) == 3
    print(je.summary(result))
    assert both in capsys.readouterr().out
    je.save(result, tmp_path / "b.nc")
    xr.testing.assert_identical(je.load(tmp_path / "b.nc"), result)
    je.save(result, tmp_path / "b.csv")
    assert_allclose(
        pd.read_csv(tmp_path / "b.csv").query("kind == 'cycle-fold'")["node_params_p"], p
    )


def test_a_homoclinic_curve():
    model = PLANAR.replace(ring=0, loop=1)
    result = je.bifurcations(model, {"p": (-0.03, 0.04), "q": (0, 0.1)}, regions=False)
    assert result["branch_kind"].values.tolist() == ["homoclinic"]
    assert ends(result, "homoclinic") == ["range"] * 2
    p, q = curve(result, "homoclinic")
    assert_allclose(p, q**2, atol=1e-4 * 0.07)
    with pytest.warns(je.JaxecoWarning, match="without bound"):
        below, above = beside(model, result, "homoclinic", 0.002)
    assert (named(below["kind"]), named(above["status"])) == (["cycle"] * 3, ["unbounded"] * 3)


def test_a_heteroclinic_curve():
    """With an Allee effect the cycle grows until it joins the prey's threshold to its capacity."""
    law = {"N": "N*(N - A)*(1 - N) - N*P", "P": "P*(N - d)"}
    model = equations(law, {"N": 0.6, "P": 0.15}, {"A": 0.2, "d": 0.6})
    result = je.bifurcations(model, {"d": (0.5, 0.65), "A": (0.18, 0.22)}, regions=False)
    assert ends(result, "heteroclinic") == ["range"] * 2
    below, above = beside(model, result, "heteroclinic", 0.002)
    assert not below["survives"].any()
    assert named(above["kind"]) == ["cycle"] * 3


def test_a_saddle_node_on_a_cycle_is_no_homoclinic_curve():
    model = PLANAR.replace(s=1)
    result = je.bifurcations(model, {"p": (0.8, 1.2), "q": (0.98, 1.02)}, regions=False)
    assert result["branch_kind"].values.tolist() == ["fold", "saddle-node-on-cycle"]
    p, q = curve(result, "saddle-node-on-cycle")
    assert_allclose(p, q**-2.0, atol=1e-4 * 0.4)
    below, above = beside(model, result, "saddle-node-on-cycle", 0.003)
    assert (named(below["kind"]), named(above["kind"])) == (["cycle"] * 3, ["equilibrium"] * 3)


def test_a_flows_cycle_doubles_and_is_invaded():
    model = TWISTED.replace(k=0.2, d=1.6)
    result = je.bifurcations(model, {"p": (0.6, 0.7), "q": (0.8, 0.95)}, doublings=0, regions=False)
    p, q = curve(result, "period-doubling")
    assert_allclose(q, p + 0.2 * p**0.5, atol=1e-6)
    below, above = beside(model.replace(d=0), result, "period-doubling", 0.02)
    assert_allclose([below["period"], above["period"] / 2], 2 * np.pi, rtol=1e-6)
    assert_allclose(sum(curve(result, "cycle-branch")), 1.6, atol=1e-7)
    below, above = beside(model, result, "cycle-branch", 0.02)
    assert above["survives"].sel(state="z").all() and not below["survives"].sel(state="z").any()


def test_a_flows_cycle_gives_way_to_a_torus():
    model = TWISTED.replace(w=0.2 * np.sqrt(2))
    ranges = {"p": (0.45, 0.55), "q": (0.5, 0.7)}
    result = je.bifurcations(model, ranges, regions=False, communities=[["z"]])
    assert_allclose(*curve(result, "torus"), atol=1e-6)
    assert "region" not in result.dims
    below, above = beside(model, result, "torus", 0.03)
    assert (named(below["kind"]), named(above["kind"])) == (["cycle"] * 3, ["torus"] * 3)


def test_the_cycles_of_henons_map():
    law = {"x": "1 - a*x^2 + b*y", "y": "x"}
    model = equations(law, {"x": 0, "y": 0}, {"a": 1, "b": 0}, signed=["x", "y"], discrete=True)
    result = je.bifurcations(model, {"a": (1.1, 1.3), "b": (0.01, 0.05)}, doublings=1)
    a, b = curve(result, "period-doubling")
    assert_allclose(a, (5 * b**2 - 6 * b + 5) / 4, atol=1e-9)
    below, above = beside(model, result, "period-doubling", 0.003)
    assert_allclose([below["period"], above["period"] / 2], 2)
    assert label_at(result, 1.15, 0.02) == "cycle of 2 periods"

    result = je.bifurcations(model, {"a": (1.7, 1.8), "b": (0.001, 0.01)}, doublings=2)
    a, b = curve(result, "cycle-fold")
    assert_allclose(a, (7 + 10 * b + 7 * b**2) / 4, atol=1e-9)
    below, above = beside(model, result, "cycle-fold", 0.003)
    assert named(below["kind"]) == ["chaotic"] * 3
    assert_allclose(above["period"], 3)
    # Beyond the doublings that were followed lies a cascade, which no one label fits.
    assert "varies" in result["region_status"]


def test_births_in_pulses():
    """From one pulse to the next this is Ricker's map, with the growth rate r - T/2."""
    births = je.Pulse({"N": "N*exp(r - N)"}, every="T")
    model = equations({"N": "-N/2"}, {"N": 1}, {"r": 1, "T": 1}, pulses=[births])
    result = je.bifurcations(model, {"r": (0.2, 2.8), "T": (0.8, 1.2)}, doublings=0)
    for kind, growth in (("cycle-branch", 0), ("period-doubling", 2)):
        r, interval = curve(result, kind)
        assert_allclose(r - interval / 2, growth, atol=1e-7)
    below, above = beside(model, result, "cycle-branch", 0.02)
    assert above["survives"].all() and not below["survives"].any()
    below, above = beside(model, result, "period-doubling", 0.02)
    assert_allclose([below["period"], above["period"] / 2], [below["forcing_period"]] * 2)
    assert [label_at(result, r, 1) for r in (0.3, 1.5, 2.7)] == [
        "N dies out",
        "N persists (cycle of 1 period)",
        "N persists (cycle of 2 periods)",
    ]


@pytest.mark.slow
def test_a_canard_explosion_is_a_fold_of_cycles_and_no_branch_point():
    """A lake with its sediment, which has no symmetry to break and no species to invade."""
    lake = je.Model.from_equations(
        {"P": "load - (0.7 + h)*P + released", "M": "0.7*P - 0.002*M - released"},
        definitions={"released": "0.019*M*P^4/(P^4 + 2.4^4)"},
        states={"P": 1, "M": 300},
        params={"load": 0.6, "h": 0.275},
    )
    kinds = je.bifurcations(lake, {"load": (0.1, 2)})["special_kind"].values.tolist()
    assert kinds == ["cycle-fold", "hopf", "fold", "fold", "hopf", "cycle-fold"]


def test_a_homoclinic_curve_does_not_run_on_among_canards_that_have_no_saddle():
    """Slow predators with a Holling III response. A saddle is one of three roots of a quintic."""
    rates = {"N": "0.5*N*(1 - N/10) - P*N^2/(1 + N^2)", "P": "0.02*P*(N^2/(1 + N^2) - m - d*P)"}
    model = equations(rates, {"N": 1, "P": 1}, {"m": 0.3, "d": 0.4})
    with pytest.warns(je.JaxecoWarning, match="period too short"):
        diagram = je.bifurcations(model, {"m": (0.01, 0.9), "d": (0.01, 1)})
    kinds = diagram["branch_kind"].values[diagram["node_branch"].values]
    endless = diagram["node_params"].values[np.isin(kinds, ["homoclinic", "infinite-period"])]
    N = np.polynomial.Polynomial([0, 1])
    assert len(endless) > 20
    for m, d in endless:
        roots = (0.5 * d * (1 - N / 10) * (1 + N**2) ** 2 - N * (N**2 - m * (1 + N**2))).roots()
        assert ((roots.real > 0) & (abs(roots.imag) < 0.02)).sum() == 3, (m, d, roots)


def test_a_seasonal_cycle_gives_way_to_a_torus_and_locks():
    """Rinaldi, Muratori and Kuznetsov, "Multiple attractors, catastrophes and chaos in seasonally
    perturbed predator-prey communities". Unforced, the Hopf point is at b = 1/3."""
    rates = {"x": "2*pi*x*(1 - x - 2*y/(B + x))", "y": "2*pi*y*(2*x/(B + x) - 1)"}
    start, seasons = {"x": 0.3, "y": 0.3}, {"B": "b*(1 + eps*sin(2*pi*t))"}
    model = equations(rates, start, {"b": 0.3, "eps": 0.1}, definitions=seasons, period=1)
    ranges = {"b": (0.24, 0.36), "eps": (0, 0.1)}
    result = je.bifurcations(model, ranges, doublings=1, regions=False)
    b, eps = curve(result, "torus")
    assert_allclose([eps.min(), b[eps.argmin()]], [0, 1 / 3], atol=1e-6)
    below, above = beside(model, result, "torus", 0.01)
    assert set(named(below["kind"])) == {"torus"}
    assert_allclose(above["period"], 1)
    # The tongue of two periods has its tip where the unforced cycle has that period.
    assert ends(result, "cycle-fold") == ["range"] * 4
    folds = result["branch_kind"].values[result["node_branch"]] == "cycle-fold"
    b, eps = result["node_params"].values[folds].T
    unforced = equations(rates, start, {"B": b[eps.argmin()]})
    assert_allclose(je.scan(unforced)["period"], 2, rtol=1e-4)


def test_a_very_short_curve_from_a_generalized_hopf_point():
    """It ends on the homoclinic curve, within a fiftieth of the ranges."""
    model = je.load_model("group-defence").replace(gamma=1, beta=1, alpha=4)
    result = je.bifurcations(model, {"theta": (0.01, 1), "d": (0.05, 1.2)}, regions=False)
    assert ends(result, "cycle-fold") == ["generalized-hopf", "infinite-period"]
    origin = result["special_params"].values[result["special_kind"] == "generalized-hopf"]
    assert abs(curve(result, "cycle-fold").T - origin).max() < 0.02


def test_a_thin_band_beside_a_curve_is_sampled():
    nodes = [types.SimpleNamespace(q=np.array([0.5, y])) for y in (0, 1)]

    def label(q, part):
        inside = (q[:, 0] > 0.5) & (q[:, 0] < 0.52)
        return [Label(str(inside[part == i].any()), "ok") for i in range(part.max() + 1)]

    regions = find_regions([types.SimpleNamespace(nodes=nodes)], label)
    assert [regions.labels[regions.cells[i, 0]].text for i in (0, -1)] == ["False", "True"]
