"""The numbers behind a phase portrait, kept in the result so that a saved one can be drawn."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxeco.evolution.autonomous import Autonomous
from jaxeco.evolution.flow import Flow
from jaxeco.evolution.iterated import Map
from jaxeco.local.derivatives import Derivatives
from jaxeco.local.stability import Spectrum
from jaxeco.system import Model, system_of
from jaxeco.system.arrays import split
from jaxeco.system.numbers import start_of
from jaxeco.system.piecewise import piecewise, regularised_system

_FLOW_POINTS, _LOG_POINTS = 301, 181
_DEEPEST = 1e-10  # of the frame, how close to zero a logarithmic axis is served
_CURVE_POINTS = 1500
_MOST_STEPS = 2000
_MOST_SADDLES = 12
_NEAR, _FAR = 3, 1e6  # how many frames away a curve is drawn, and is followed in case it returns


def check_orbits(
    flow: Autonomous, model: Model, orbits: Iterable[Mapping[str, float]]
) -> np.ndarray:
    """The starts `(orbit, state)`; a state that is left out takes the model's value."""
    starts = []
    for start in [orbits] if isinstance(orbits, Mapping) else orbits:
        if not isinstance(start, Mapping) or any(split(k)[0] not in model.states for k in start):
            example = {model.state_names[0]: 1.0}
            raise ValueError(f"Each orbit is a start that names states, as in {example}.")
        starts.append(start_of(model.replace(**start)))
    if starts and not _CURVES[type(flow)].fewest <= len(model.state_names) <= 3:
        raise ValueError("Orbits are drawn for two or three states. Use simulate for this model.")
    return np.reshape(starts, (len(starts), len(model.state_names)))


def _away(path: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """How far states lie from the middle of the frame, in units of its size."""
    return abs(path - frame.mean(0)) / (frame[1] - frame[0])


def _trace(
    derivatives: Derivatives, totals: np.ndarray, y0: np.ndarray, direction: int, frame: np.ndarray
) -> np.ndarray:
    """An orbit, forwards or backwards, until it rests or has left for good."""
    from scipy.integrate import LSODA

    populations, size = derivatives.system.populations, frame[1] - frame[0]
    logs, absent = populations & (y0 > 0), populations & (y0 <= 0)

    def state(z: np.ndarray) -> np.ndarray:
        return np.where(logs, np.exp(np.clip(z, -600, 600)), np.where(absent, np.maximum(z, 0), z))

    def rates(_: float, z: np.ndarray) -> np.ndarray:
        y = state(z)
        return direction * derivatives.first(y[None])[0][0] / np.where(logs, y, 1)

    z0 = np.where(logs, np.log(np.where(logs, y0, 1)), y0)
    solver = LSODA(rates, 0, z0, 1e30, rtol=1e-8, atol=1e-8 * np.where(logs, 1, size))
    path, reach = [y0], _FAR if direction > 0 else _NEAR
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            solver.step()
            y = state(solver.y)
            if solver.status == "failed" or solver.t == solver.t_old or not np.isfinite(y).all():
                break
            if (abs(totals @ (y - y0)) > 1e-4 * abs(totals) @ size).any():
                break  # at rest, steps grow until rounding moves a conserved total
            leaps = logs & (np.maximum(y, path[-1]) > 1.5 * np.minimum(y, path[-1]))
            if (leaps | (abs(y - path[-1]) > 0.03 * size)).any():  # a chord would cut the corner
                between = np.linspace(solver.t_old, solver.t, 9)[1:-1]
                path += list(state(solver.dense_output()(between).T))
            path.append(y)
            if solver.status != "running" or not (_away(y, frame) < reach).all():
                break
    return np.array(path)


def _generations(derivatives: Derivatives, y0: np.ndarray) -> np.ndarray:
    """The orbit of a map; NaN from where it fails."""
    system, path = derivatives.system, [y0]
    law = Derivatives(system.successor, derivatives.params, (), derivatives.trace)
    for _ in range(_CURVE_POINTS - 1):
        y = law.first(path[-1][None])[0][0]
        y = system.wrapped(np.where(system.populations & (y < 0), 0, y))
        path.append(np.where(abs(y).max() < 1e100, y, np.nan))
    return np.array(path)


def _is_bounded(path: np.ndarray, frame: np.ndarray) -> bool:
    """Whether an orbit ends near the frame, or has turned back from as far as it goes."""
    away = _away(path, frame)
    earlier = away[: 1 + 3 * len(away) // 4].max(0)
    turned = (away[-1] < 0.9 * away.max(0)) | (away.max(0) < 1.01 * earlier)
    return bool((((away[-1] < 2) | turned) & (away.max(0) < _FAR / 10)).all())


def _depth(y: np.ndarray, top: np.ndarray) -> np.ndarray:
    """How far a population lies along a logarithmic axis, from -1 to 0 at its `top`."""
    return np.log(np.maximum(y / top, _DEEPEST)) / -np.log(_DEEPEST)


def _evenly(path: np.ndarray, frame: np.ndarray, populations: np.ndarray) -> np.ndarray:
    """Points at equal distances, on linear and logarithmic axes together.

    What lies far outside the frame gets next to none.
    """
    near = np.clip(path, *(frame.mean(0) + [[-_NEAR], [_NEAR]] * (frame[1] - frame[0])))
    depths = 2 * _depth(near[:, populations], frame[1, populations])
    page = np.hstack([near / (frame[1] - frame[0]), depths])
    steps = np.linalg.norm(np.diff(page, axis=0, prepend=page[:1]), axis=1)
    at = np.linspace(0, steps.sum(), _CURVE_POINTS)
    return np.column_stack([np.interp(at, steps.cumsum(), column) for column in near.T])


def _frame(
    points: np.ndarray, populations: np.ndarray, box: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    low, high = np.where(populations, 0, points.min(0)), points.max(0)
    margin = np.where(high > low, 0.25 * (high - low), scale)
    return np.where(np.isfinite(box), box, [np.where(populations, 0, low - margin), high + margin])


class _Scene(NamedTuple):
    derivatives: Derivatives
    totals: np.ndarray
    """`(total, state)`: the coefficients of any that are conserved."""
    y: np.ndarray
    linear: Spectrum
    kinds: np.ndarray
    """Those three are of the equilibria."""
    starts: np.ndarray
    own: np.ndarray
    """The model's start."""
    framed: Callable[[list[np.ndarray]], np.ndarray]
    """The frame that holds all that, and some paths."""


_Drawn = tuple[np.ndarray, list[tuple[str, np.ndarray]]]


def _of_map(scene: _Scene) -> _Drawn:
    """The frame, and the generations from each start."""
    starts, frame = scene.starts if len(scene.starts) else [scene.own], scene.framed([])
    paths = [_generations(scene.derivatives, y0) for y0 in starts]
    frame = scene.framed([path for path in paths if _is_bounded(path, frame)])
    return frame, [("generations", path) for path in paths]


def _of_flow(scene: _Scene) -> _Drawn:
    """The frame, the saddles' one-dimensional manifolds, and the orbits."""
    derivatives, totals, y, linear, kinds, starts, _, framed = scene
    n, populations, frame = y.shape[1], derivatives.system.populations, framed([])
    size = frame[1] - frame[0]
    forward: list[np.ndarray] = []
    backward: list[np.ndarray] = []
    for i in np.flatnonzero(np.char.startswith(kinds, "saddle"))[:_MOST_SADDLES]:
        values, vectors = np.linalg.eig(linear.jacobian[i])
        within = abs(values).argsort()[n - linear.eigenvalues.shape[1] :]  # the level set
        values, vectors = values[within], vectors[:, within]
        for direction, seeds in ((-1, backward), (1, forward)):
            if (which := np.sign(values.real) == direction).sum() == 1:
                vector = vectors[:, which][:, 0].real / size
                vector = np.where(abs(vector) > 1e-12 * abs(vector).max(), vector, 0)
                for side in (1e-6, -1e-6):
                    y0 = y[i] + side * size * vector / abs(vector).max()
                    if not (populations & (y0 < 0)).any():
                        seeds.append(y0)
    curves = [("unstable manifold", _trace(derivatives, totals, y0, 1, frame)) for y0 in forward]
    curves += [("orbit", _trace(derivatives, totals, y0, 1, frame)) for y0 in starts]
    # Orbits and unstable manifolds show how far the attractors reach.
    bounded = [path for _, path in curves if _is_bounded(path, frame)]
    frame = framed(bounded)
    curves[:0] = [
        ("stable manifold", _trace(derivatives, totals, y0, -1, frame)) for y0 in backward
    ]
    return frame, [(kind, _evenly(path, frame, populations)) for kind, path in curves]


class _Curves(NamedTuple):
    draw: Callable[[_Scene], _Drawn]
    fewest: int
    """The states that a picture of an orbit needs."""


_CURVES: dict[type, _Curves] = {Flow: _Curves(_of_flow, 2), Map: _Curves(_of_map, 1)}


def portrait(
    flow: Autonomous,
    model: Model,
    y: np.ndarray,
    linear: Spectrum,
    kinds: np.ndarray,
    starts: np.ndarray,
    box: np.ndarray,
    scale: np.ndarray,
) -> dict[str, Any]:
    """The frame, the flow over it, the saddles' one-dimensional manifolds and the chosen orbits."""
    n, populations = y.shape[1], system_of(model).populations
    if n > 3:
        return {}
    system, params = system_of(model), dict(model.params)
    if (pieces := piecewise(system)) and pieces.slides:
        system, params = regularised_system(system), params | {"__scale": scale}
    derivatives = Derivatives(system, params, (), np.zeros(n))
    own, reach = start_of(model), abs(y).max(0, initial=0)
    points = np.vstack([y, starts, np.where((abs(own) > 20 * reach) & (reach > 0), reach, own)])

    def framed(paths: list[np.ndarray]) -> np.ndarray:
        return _frame(np.vstack([points, *paths]), populations, box, scale)

    scene = _Scene(derivatives, flow.invariants.matrix, y, linear, kinds, starts, own, framed)
    return _variables(derivatives, *_CURVES[type(flow)].draw(scene))


def _variables(
    derivatives: Derivatives, frame: np.ndarray, curves: list[tuple[str, np.ndarray]]
) -> dict[str, Any]:
    n, populations, size = frame.shape[1], derivatives.system.populations, frame[1] - frame[0]
    variables: dict[str, Any] = {
        "frame": (("edge", "state"), frame),
        "curve_kind": ("curve", np.array([name for name, _ in curves], str)),
        "curve_path": (
            ("curve", "curve_point", "state"),
            np.reshape([path for _, path in curves], (-1, _CURVE_POINTS, n)),
        ),
    }
    if n < 3:
        # Beyond the frame too, for a portrait that is laid over a larger map.
        reach = np.diff(frame, axis=0)[0]
        low = np.where(populations, np.maximum(frame[0] - reach, 0), frame[0] - reach)
        axes: Any = np.linspace(low, frame[1] + reach, _FLOW_POINTS).T
        variables |= _flow(derivatives, "flow", list(axes), size)
        if n == 2 and populations.any():
            axes = [
                _graded(x[-1]) if own else np.linspace(x[0], x[-1], _LOG_POINTS)
                for x, own in zip(axes, populations, strict=True)
            ]
            variables |= _flow(derivatives, "log_flow", axes, size)
    return variables


def _graded(top: float) -> np.ndarray:
    """From zero to `top`, with points in every decade and yet close together at the top."""
    fine = np.geomspace(_DEEPEST, 1, 2000)
    along = 3 * _depth(fine, np.ones(1)) + fine
    return top * np.append(0, np.interp(np.linspace(-3, 1, _LOG_POINTS - 1), along, fine))


def _flow(derivatives: Derivatives, name: str, axes: Any, size: np.ndarray) -> dict[str, Any]:
    """The variable `name`, which holds the rates over a grid, and its coordinates."""
    dims = [f"{name}_{axis}" for axis in "xy"[: len(axes)]]
    mesh = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    inside = np.where(derivatives.system.populations & (mesh == 0), 1e-9 * size, mesh)
    flow = derivatives.first(inside.reshape(-1, len(axes)))[0].reshape(mesh.shape)
    coords = {dim: (dim, axis) for dim, axis in zip(dims, axes, strict=True)}
    return coords | {name: ((*dims, "state"), flow)}
