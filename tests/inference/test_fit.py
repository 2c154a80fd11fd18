"""Sensitivities and fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxeco as je
from tests.helpers import DATA, equations, run

# Hudson's Bay Company pelts, in thousands, from 1900 to 1920.
PELTS = DATA / "lynx-hare.csv"
CHAIN = equations({"A": "-k*j*A", "B": "k*j*A - m*B"}, {"A": 5, "B": 1}, {"k": 1, "j": 1, "m": 1})
FREE = ["k", "m", "A"]


def chain(t, k=0.7, m=0.2, a=8.0):
    return a * np.exp(-k * t), np.exp(-m * t) + a * k / (k - m) * (np.exp(-m * t) - np.exp(-k * t))


def test_sensitivities_and_elasticities_have_their_closed_form():
    ts, model = np.array([0, 0.5, 2, 900]), CHAIN.replace(k=0.7, m=0.2, A=8)
    result = je.sensitivity(model, ts)
    assert result["wrt"].values.tolist() == ["k", "j", "m", "A", "B"]
    assert_allclose(result["elasticity"].sel(state="A", wrt="k"), -0.7 * ts, rtol=1e-6)
    expected = np.imag(chain(ts, m=0.2 + 1e-20j)[1]) * 1e20
    assert_allclose(result["sensitivity"].sel(state="B", wrt="m"), expected, rtol=1e-5)
    assert len(je.plot(result).axes) == 2


@pytest.mark.slow
def test_derivatives_where_a_species_is_absent():
    rates = {"N": "N*(1 - N) - sqrt(N)*P - h", "P": "P*(2*N*P/P + 3*sqrt(N) - 1)"}
    model = equations(rates, {"N": 1, "P": 0}, {"h": 0})

    def slopes(**values):
        return je.sensitivity(model.replace(**values), [0, 1], wrt=["N", "P"])[
            "sensitivity"
        ].values[-1]

    assert slopes()[1, 1] == pytest.approx(np.exp(4), rel=1e-6)  # P/P is 1 for any invader
    # A trace is eaten at once. The slopes are read just inside zero, which leaves 1e-60.
    assert_allclose(slopes(N=0, P=1)[:, 0], [0, 3 / np.e], rtol=1e-6, atol=1e-50)
    assert_allclose(slopes(N=0, h=0.1)[:, 0], 0)


def test_a_harvests_effect_on_a_very_rare_population():
    model = equations({"N": "N*(1 - N) - H"}, {"N": 1e-150}, {"H": 0})
    assert je.sensitivity(model, [0, 2], wrt=["H"])["sensitivity"][-1].item() == pytest.approx(
        1 - np.exp(2)
    )


@pytest.mark.slow
def test_lynx_and_hare(tmp_path, capsys):
    (tmp_path / "lv.toml").write_text(
        "[states]\nhare = 30\nlynx = 4\n[params]\na = 1\nb = 0.05\nc = 1\nd = 0.05\n"
        '[equations]\nhare = "hare*(a - b*lynx)"\nlynx = "lynx*(-c + d*hare)"\n'
    )
    files = ["--out", tmp_path / "fit.nc", "--plot", tmp_path / "fit.png"]
    assert run("fit", tmp_path / "lv.toml", PELTS, "--free", "a,b,c,d,hare,lynx", *files) == 0
    assert "2.018661, converged" in capsys.readouterr().out
    result = je.load(tmp_path / "fit.nc")
    assert_allclose(
        result["estimate"], [0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451], rtol=5e-6
    )
    je.save(result, tmp_path / "fit.csv")
    assert_allclose(pd.read_csv(tmp_path / "fit.csv")["observed_lynx"], pd.read_csv(PELTS)["lynx"])


@pytest.mark.slow
def test_uneven_unsorted_times_missing_cells_and_an_unobserved_state():
    t = np.array([0, 4, 0.3, 1, 1, 2.5, 9, 7])
    data = pd.DataFrame(
        {"Year": 1990 + t, "b": np.where(t == 2.5, np.nan, chain(t)[1]), "site": "x"}
    )
    result = je.fit(CHAIN, data, FREE, bounds={"k": (0.4, 3)})
    assert result["converged"]
    assert_allclose(result["estimate"], [0.7, 0.2, 8], rtol=1e-6)
    assert_allclose(result["trajectory"].sel(state="A"), chain(np.sort(t))[0], rtol=1e-5)


@pytest.mark.parametrize("scale", ["log", "linear"])
def test_estimates_and_errors_match_scipy(scale):
    from scipy.optimize import curve_fit

    t, change = np.linspace(0, 6, 8), np.log if scale == "log" else np.asarray
    counts = np.array(chain(t)) * np.random.default_rng(1).lognormal(0, 0.1, (2, 8))
    result = je.fit(CHAIN, {"t": t, "A": counts[0], "B": counts[1]}, FREE, scale=scale)
    best, covariance = curve_fit(
        lambda t, *p: change(chain(t, *p)).ravel(), t, change(counts).ravel(), [0.7, 0.2, 8]
    )
    assert_allclose(result["estimate"], best, rtol=1e-5)
    assert_allclose(result["std_error"], np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_an_estimate_far_below_its_guess_is_not_at_a_bound():
    t = np.linspace(0, 6, 8)
    result = je.fit(CHAIN, {"t": t, "A": chain(t, a=8e-9)[0], "B": chain(t, a=8e-9)[1]}, FREE)
    assert_allclose(result["estimate"], [0.7, 0.2, 8e-9], rtol=1e-5)
    assert not result["at_bound"].any()


def test_warnings_for_twins_and_for_bounds():
    t = np.linspace(0, 6, 8)
    data = {"t": t, "A": chain(t)[0] * (1 + 0.01 * np.sin(5 * t))}
    with pytest.warns(je.JaxecoWarning, match="cannot tell k, j apart"):
        result = je.fit(CHAIN, data, ["k", "j", "A"])
    assert np.isinf(result["std_error"]).values.tolist() == [True, True, False]
    with pytest.warns(je.JaxecoWarning, match="cannot tell m apart.*k ended at a bound"):
        result = je.fit(CHAIN, data, FREE, bounds={"k": (0.1, 0.5)})
    assert result["estimate"][0] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,A\n0,1\n1,0\n2,1\n", 'A is 0 at time 1.*scale="linear"'),
        ("t,A\n0,1\n1,many\n2,1\n", "'many' in data row 2"),
        ("t,A,A\n0,1,1\n1,1,1\n", "2 columns called 'A'"),
        ("t,A\n0,1,5\n1,1,5\n", "line 2 has 3 cells.*decimal commas"),
        ("x,y,A\n0,1,1\n1,1,1\n", "time="),
        ("t,A\n0,1\n1,1\n", "Free fewer"),
    ],
)
def test_bad_data(text, message, tmp_path):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        je.fit(CHAIN, tmp_path / "d.csv", FREE)


def test_a_table_of_dates_as_a_spreadsheet_saves_it(tmp_path):
    days = np.array([0, 2, 7, 15, 21, 30, 42, 50])
    dates = (pd.Timestamp("2024-02-20") + pd.to_timedelta(days, "D")).strftime("%d.%m.%Y")
    table = pd.DataFrame({"Date": dates, "a ": chain(days / 7)[0], "B": chain(days / 7)[1]})
    table.to_csv(tmp_path / "d.csv", sep=";", decimal=",", encoding="utf-16")
    result = je.fit(CHAIN, tmp_path / "d.csv", FREE, time_unit="weeks")
    assert_allclose(result["estimate"], [0.7, 0.2, 8], rtol=1e-6)
