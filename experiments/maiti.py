"""Maiti and Sarkar, On a prey-predator model with herd and retaliation behaviors in preys."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import jaxeco as je
from experiments.claims import show
from experiments.study import Study, attractors, community, draws, rows, special, stability

MODEL = je.load_model("herd-retaliation")  # the values of Fig. 13
r, N, alpha, t_h, c, s, gamma = MODEL.params.values()
CAPTIONS = [
    dict(zip(("c", "s", "alpha", "gamma", "r"), values, strict=True))
    for values in (
        (3, 1, 2, 2.5, 5),
        (3, 1, 2, 0.5, 1),
        (3, 1, 2, 0.8, 1),
        (8, 1, 2, 0.8, 1),
        (4, 1, 1, 0.2, 1),
        (10, 5, 1, 0.2, 1),
        (3, 3, 1, 0.2, 1),
        (4, 4, 1, 0.2, 1),
        (5, 5, 1, 0.2, 1),
        (10, 10, 1, 0.2, 1),
    )
]
RANGES = {"r": (0.05, 2), "N": (2, 200), "alpha": (0.5, 2), "t_h": (0.01, 1), "c": (2, 10)}
RANGES |= {"s": (0.5, 5), "gamma": (0.1, 2.5)}
BOTH, CYCLE = [["U", "V"]], "U and V coexist (cycle)"


def run(study: Study) -> None:
    ensembles(study)
    equilibria(study)
    scaling(study)
    bifurcations(study)
    nullclines(study)
    time_series(study)
    extinction(study)


def simulate(model: je.Model, ts: np.ndarray, **vary: np.ndarray) -> xr.Dataset:
    """Every run here names all the parameters, so that they share the ensemble's compiled code."""
    fixed = {name: [value] for name, value in model.params.items() if name not in vary}
    return je.simulate(model, ts, vary=vary, samples=fixed, rtol=1e-11).isel(sample=0)


def ensembles(study: Study) -> None:
    """The general statements, on random parameters and starts."""
    cases = draws(500, **RANGES, U=(1, 300), V=(0.1, 100))
    runs = je.simulate(MODEL, np.linspace(0, 50, 501), samples=cases)
    study.always("§3.1", "U stays positive", runs.extinction_time.sel(state="U").isnull(), "runs")
    U, V = (runs.trajectory.sel(state=name) for name in "UV")
    W, theta = U + V / runs.c, runs.s / 2
    limit, fading = runs.N * (runs.r + theta) ** 2 / (4 * runs.r * theta), np.exp(-theta * W.time)
    below = (limit * (1 - fading) + W.isel(time=0) * fading >= W).all("time")
    study.always("Theorem 3.1", "The bound on U + V/c, with theta = s/2", below, "runs")

    found = je.stability_map(MODEL, samples=draws(1000, **RANGES), communities=BOTH)
    r, N, alpha, t_h, c, s, gamma = (found[name] for name in MODEL.param_names)
    m, left = s + gamma, c - t_h * (s + gamma)
    top = r * alpha * m**2 * (4 * r * c - alpha * left) + r * N * left**3
    meets = (r * (alpha * m / left) ** 2 / N < r) & (r < top / (2 * N * alpha**3 * r * c * left**2))
    stable = found.n_stable[meets & (found.n_equilibria == 1)] == 1
    study.always("Theorem 3.3", "Under the condition, (ii) is stable", stable, "sets of values")


def equilibria(study: Study) -> None:
    points, m = je.equilibria(MODEL), s + gamma
    full, inside = community(points, "U"), community(points, "U", "V").squeeze("equilibrium")
    study.formula("§3.2 (i)", "The equilibrium at U = N", [N, c * r / m * (N - 1 / r)], full.point)
    (U, V), left = inside.point.values, c - t_h * m
    study.formula("§3.2 (ii)", "U", (m / (alpha * left)) ** 2, U)
    printed = c * m / (alpha * left) ** 2 * (r / alpha**2 - r / N * (m / left) ** 2)
    study.formula("§3.2 (ii)", "V", printed, V)
    study.words("§3.2 (iii), §3.5", "The origin", "singular", community(points).kind.item())
    handling = 1 + t_h * alpha * U**0.5
    j11 = r - 2 * r * U / N - alpha * V / (2 * U**0.5 * handling**2)
    first_row = [j11, -alpha * U**0.5 / handling]
    study.formula("§3.2", "J11 and J12 at (ii)", first_row, inside.jacobian[0])
    j21 = c * alpha * V / (2 * U**0.5 * handling)
    study.formula("§3.2", "J21 at (ii)", j21, inside.jacobian[1, 0])

    # Theorems 3.2 and 4.1 suppose that the predator just breaks even at U = N.
    even = MODEL.replace(gamma=c * alpha * N**0.5 / (1 + t_h * alpha * N**0.5) - s)
    full = je.equilibria(even, communities=[["U"]])
    printed, note = stability(1 / r - N < 2), "(i) is no equilibrium, so this is (N, 0)"
    found = "stable" if full.stable else full.kind.item()
    study.words("Theorem 3.2", "Equilibrium (i)", printed, found, note=note)
    full = je.equilibria(even.replace(r=(1 - N) / N), communities=[["U"]])
    claim = f"Imaginary eigenvalues at r = (1 - N)/N = {show((1 - N) / N)}"
    note = f"at (N, 0) they are {show(full.eigenvalue_real.round(9))}"
    study.whether("Theorem 4.1", claim, full.eigenvalue_imag.any(), note=note)


def scaling(study: Study) -> None:
    ts, units = np.array([0, 10]), np.array([N, r * N**0.5 / alpha])
    scaled = je.load_model("herd-retaliation-scaled").replace(
        a=t_h * alpha * N**0.5, c=c * alpha * N**0.5 / r, s=s / r, u=10 / units[0], v=1 / units[1]
    )
    original = simulate(MODEL.replace(U=10, V=1), ts).trajectory[-1]
    for factor, how in ((r * N**0.5 / alpha, "as printed"), (1 / r, "with gamma/r")):
        end = je.simulate(scaled.replace(gamma=gamma * factor), r * ts).trajectory[-1] * units
        study.formula("(12), (13)", f"The state at t = 10, scaled {how}", end, original)


def bifurcations(study: Study) -> None:
    m, left = s + gamma, c - t_h * (s + gamma)
    critical = ((1 - N * left**3) / (alpha * m**2) + alpha * left) / (4 * c)
    hopf = special(je.bifurcations(MODEL, {"r": (0.001, 10)}), "hopf").special_params
    study.formula("Theorem 4.2", "Hopf point in r", critical, hopf, note="r from 0.001 to 10")

    diagram = je.bifurcations(MODEL, {"gamma": (1, 1.3)})
    study.figure("hopf-diagram", "The Hopf point in gamma, at the other values of Fig. 13", diagram)
    hopf, end = special(diagram, "hopf"), special(diagram, "infinite-period").special_params
    note = f"in gamma, at {show(hopf.special_params)}; they end at {show(end, 4)}"
    claim = "A Hopf bifurcation gives stable cycles"
    study.whether("§5.3, §6", claim, (hopf.special_l1 < 0).any(), note=note)


def nullclines(study: Study) -> None:
    """Figs. 1 to 10 leave out N and t_h. Scan for values that fit what is said of 7 to 10."""
    grid = {"t_h": np.linspace(0, 0.2, 11), "N": np.linspace(2, 8, 601)}
    found = je.stability_map(MODEL, vary=grid, samples=rows(CAPTIONS), communities=BOTH)
    fits = (found.n_equilibria == 1).all("sample")
    fits &= (found.n_stable.isel(sample=slice(6, 10)) == [1, 1, 1, 0]).all("sample")
    simplest = fits[fits.any("N")][0]  # the least handling time that will do
    window = simplest.N[simplest].values
    chosen = {"t_h": simplest.t_h.item(), "N": window[len(window) // 4]}
    lacks = f"t_h = {chosen['t_h']:g} and N = {chosen['N']:g}"
    note = f"at t_h = {chosen['t_h']:g}, N from {window[0]:g} to {window[-1]:g} fits"
    study.whether("Figs. 7 to 10", "Some N and t_h fit all four", fits.any(), note=note)

    fates = []
    for number, caption in enumerate(CAPTIONS, 1):
        model = MODEL.replace(**caption, **chosen)
        U, V = je.equilibria(model, communities=BOTH).point.values[0]
        model = model.replace(U=1.35 * U, V=V)
        box = {"U": (0, 1.1 * chosen["N"]), "V": (0, 3 * caption["r"] / caption["alpha"])}
        figure = je.plot(je.equilibria(model, orbits=[model.states], box=box, communities=BOTH))
        verdict = je.basins(model)
        for orbit in verdict.orbit[verdict.kind == "cycle"].values:
            cycle = figure.axes[0].plot(*np.vstack([orbit, orbit[0]]).T, "C3", zorder=4)
            figure.axes[0].legend(cycle, ["stable cycle"], loc="upper right")
        title = ", ".join(f"{k} = {v:g}" for k, v in caption.items())
        title = f"Fig. {number}: {title}\n({lacks} chosen here)"
        study.figure(f"fig{number:02}-nullclines", title, figure)
        fates.append(attractors(verdict))
    first, stable, last = (", or ".join(sorted(set(x))) for x in (fates[:6], fates[6:9], fates[9:]))
    exists = found.n_equilibria.sel(chosen)[:6].all()
    claim, note = "There is a coexistence equilibrium", f"from beside it, {first}"
    study.whether("Figs. 1 to 6", claim, exists, note=note, lacks=lacks)
    study.words("Figs. 7 to 9", "From beside it", "U and V coexist", stable, lacks=lacks)
    study.words("Fig. 10", "From beside it", CYCLE, last, lacks=lacks)


def time_series(study: Study) -> None:
    """No start is given. A cycle would surround the focus, and draw in an orbit from beside it."""
    for name, where, model in (
        ("fig11-12", "Figs. 11, 12", MODEL.replace(r=0.01)),
        ("fig13", "Fig. 13", MODEL),
        ("fig14-16", "Figs. 14 to 16", MODEL.replace(r=0.01, c=4, alpha=0.9)),
    ):
        focus = je.equilibria(model, communities=BOTH)
        U, V = focus.point.values[0]
        model = model.replace(U=1.05 * U, V=V)
        dies = simulate(model, np.array([0, 5000])).extinction_time[0].item()
        series = simulate(model, np.linspace(0, np.fmin(1.1 * dies, 5000), 4001))
        study.figure(f"{name}-series", f"{where}: from beside the focus", series)
        box = None if name == "fig13" else {"U": (0, 6 * U), "V": (0, 20 * V)}
        orbit = je.equilibria(model, orbits=[model.states], box=box, communities=[*BOTH, []])
        study.figure(f"{name}-portrait", f"{where}: the orbit spirals out", orbit)
        study.words(where, "The equilibrium", "unstable", stability(focus.stable))
        note = f"the prey reach zero at t = {show(dies)}"
        study.whether(where, "From beside it, oscillations last", np.isnan(dies), note=note)


def extinction(study: Study) -> None:
    grid = {"gamma": study.axis(0.3, 1.35, 250), "N": study.axis(5, 250, 250)}
    dies = simulate(MODEL, np.array([0, 2000]), **grid).extinction_time.sel(state="U")
    figure, ax = plt.subplots(figsize=(6.2, 4.6), layout="constrained")
    cells = ax.pcolormesh(dies.gamma, dies.N, dies.T, norm="log", rasterized=True)
    figure.colorbar(cells, label="time of extinction (white: none by t = 2,000)")
    ax.set(xlabel="gamma", ylabel="N")
    study.figure("extinction-parameters", "Where the prey die out, from U = 10, V = 1", figure)
    starts = {"U": study.axis(0.5, 220), "V": study.axis(0.1, 40)}
    title = "Where the prey die out, at gamma = 1.12"
    study.figure("extinction-starts", title, je.basins(MODEL.replace(gamma=1.12), vary=starts))
