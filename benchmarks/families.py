"""Families of random models in real units, for the audit. NumPy and JAX can both run the rates."""

from collections.abc import Callable
from typing import Any, NamedTuple

Range = tuple[float, float]


class Family(NamedTuple):
    """Starts and parameters are drawn evenly in their logarithms. The first parameter is varied."""

    rates: Callable[..., Any]
    states: dict[str, Range]
    params: dict[str, Range]
    totals: Callable[..., Any] = lambda y, p: []
    """Worked out by hand, for the reference alone."""
    counters: int = 0
    """How many of the last states only count."""


def _predation(y: Any, p: Any) -> Any:
    N, P = y
    eaten = p.a * N * P / (1 + p.a * p.h * N)
    return p.r * N * (1 - N / p.K) - eaten, p.e * eaten - p.m * P


def _chain(y: Any, p: Any) -> Any:
    R, C, P = y
    grazed, hunted = p.a * R * C / (p.R0 + R), p.b * C * P / (p.C0 + C)
    return p.r * R * (1 - R / p.K) - grazed, 0.5 * grazed - hunted - p.m * C, 0.5 * hunted - p.d * P


def _web(y: Any, p: Any) -> Any:
    """Two competitors, a grazer of both, and an omnivore."""
    A, B, G, P = y
    grazing = G / (1 + p.h * (p.a * A + p.b * B))
    return (
        A * (p.r * (1 - (A + p.u * B) / p.K) - p.a * grazing - p.o * P),
        B * (p.s * (1 - (B + p.v * A) / p.K) - p.b * grazing),
        0.3 * (p.a * A + p.b * B) * grazing - G * (p.m + p.c * P),
        P * (0.1 * p.o * A + 0.3 * p.c * G - p.d),
    )


def _allee(y: Any, p: Any) -> Any:
    N, P = y
    return p.r * N * (N / p.A - 1) * (1 - N / p.K) - p.a * N * P, P * (p.e * p.a * N - p.m)


def _competitors(y: Any, p: Any) -> Any:
    """Monod's growth against Haldane's, which too much nutrient inhibits."""
    S, X, Z = y
    f, g = p.m1 * S / (p.K1 + S), p.m2 * S / (p.K2 + S + S**2 / p.Ki)
    return p.D * (p.S0 - S) - f * X / p.Y1 - g * Z / p.Y2, (f - p.D) * X, (g - p.D) * Z


def _rotifers(y: Any, p: Any) -> Any:
    N, A, B = y
    uptake, grazed = p.a * N * A / (p.Ka + N), p.b * A * B / (p.Kb + A)
    return p.D * (p.N0 - N) - uptake, uptake - grazed / p.e - p.D * A, grazed - (p.D + p.m) * B


def _droop(y: Any, p: Any) -> Any:
    S, Q, X = y
    uptake, growth = p.V * S / (p.K + S), p.mu * (1 - p.Q0 / Q)
    return p.D * (p.S0 - S) - uptake * X, uptake - growth * Q, (growth - p.D) * X


def _plankton(y: Any, p: Any) -> Any:
    """A closed box, with the zooplankton in carbon, which holds a share `q` of nitrogen."""
    N, P, Z = y
    uptake, grazed = p.V * N * P / (p.K + N), p.g * P * p.q * Z / (p.H + P)
    return (
        -uptake + p.m * P + p.d * p.q * Z + 0.3 * grazed,
        uptake - grazed - p.m * P,
        0.7 * grazed / p.q - p.d * Z,
    )


def _seirs(y: Any, p: Any) -> Any:
    S, E, I, R = y  # noqa: E741
    cases = p.beta * S * I / (N := S + E + I + R)
    return (
        p.mu * N - cases - p.mu * S + p.w * R,
        cases - (p.sigma + p.mu) * E,
        p.sigma * E - (p.gamma + p.mu) * I,
        p.gamma * I - (p.w + p.mu) * R,
    )


def _reported(y: Any, p: Any) -> Any:
    S, I, _ = y  # noqa: E741
    cases = p.beta * S * I / p.N
    return p.mu * (p.N - S) - cases, cases - (p.mu + p.gamma) * I, p.rho * cases


def _malaria(y: Any, p: Any) -> Any:
    S, I, U, V = y  # noqa: E741
    bites = p.a / (S + I)
    people, flies = p.b * bites * S * V - p.r * I, p.c * bites * U * I - p.g * V
    return -people, people, -flies, flies


def _leaky_vaccine(y: Any, p: Any) -> Any:
    S, I, V = y  # noqa: E741
    force = p.beta * I / (S + I + V)
    return (
        p.c * I + p.w * V - (force + p.phi) * S,
        force * (S + p.s * V) - p.c * I,
        p.phi * S - (p.s * force + p.w) * V,
    )


FAMILIES = {
    "predator and prey": Family(
        _predation,
        {"N": (1e2, 1e4), "P": (1, 100)},
        {"K": (1e3, 1e5), "r": (0.2, 2), "a": (1e-3, 3e-2), "h": (5e-3, 5e-2)}
        | {"e": (0.005, 0.05), "m": (0.05, 0.5)},
    ),
    "food chain": Family(
        _chain,
        {"R": (10, 500), "C": (5, 100), "P": (1, 50)},
        {"K": (200, 1000), "r": (0.5, 2), "a": (1, 4), "R0": (100, 400), "m": (0.1, 0.5)}
        | {"b": (0.1, 0.6), "C0": (50, 300), "d": (0.01, 0.06)},
    ),
    "food web": Family(
        _web,
        {"A": (10, 1e3), "B": (10, 1e3), "G": (1, 100), "P": (0.1, 10)},
        {"K": (500, 5e3), "r": (0.3, 2), "s": (0.3, 2), "u": (0.3, 1.5), "v": (0.3, 1.5)}
        | {"a": (1e-3, 1e-2), "b": (1e-3, 1e-2), "h": (0.05, 0.5), "o": (1e-4, 1e-3)}
        | {"c": (1e-3, 1e-2), "m": (0.05, 0.3), "d": (0.03, 0.2)},
    ),
    "Allee effect": Family(
        _allee,
        {"N": (200, 5e3), "P": (1, 30)},
        {"m": (0.1, 1), "r": (0.02, 0.3), "A": (100, 500), "K": (2e3, 6e3)}
        | {"a": (5e-3, 2e-2), "e": (0.005, 0.02)},
    ),
    "chemostat competitors": Family(
        _competitors,
        {"S": (1e-3, 5), "X": (1e6, 1e10), "Z": (1e6, 1e10)},
        {"D": (0.05, 0.6), "S0": (0.5, 10), "m1": (0.3, 1), "m2": (0.4, 2), "K1": (1e-3, 0.3)}
        | {"K2": (1e-3, 0.3), "Ki": (0.2, 5), "Y1": (1e11, 2e12), "Y2": (1e11, 2e12)},
    ),
    "chemostat food chain": Family(
        _rotifers,
        {"N": (1, 80), "A": (1, 30), "B": (0.1, 5)},
        {"D": (0.1, 1.5), "N0": (20, 200), "a": (2, 4), "Ka": (2, 8), "b": (1, 3), "Kb": (10, 40)}
        | {"e": (0.2, 0.4), "m": (0.02, 0.3)},
    ),
    "chemostat with quota": Family(
        _droop,
        {"S": (1e-7, 1e-5), "Q": (3e-15, 1e-14), "X": (1e5, 1e9)},
        {"D": (0.1, 1.5), "S0": (1e-6, 1e-5), "V": (3e-15, 3e-14), "K": (1e-7, 1e-6)}
        | {"mu": (0.7, 2), "Q0": (1e-15, 2e-15)},
    ),
    "closed plankton": Family(
        _plankton,
        {"N": (0.3, 4), "P": (0.05, 1), "Z": (0.1, 3)},
        {"d": (0.05, 0.5), "V": (0.7, 2.5), "K": (0.1, 1.5), "g": (0.4, 1.5), "H": (0.5, 3)}
        | {"m": (0.02, 0.15), "q": (0.12, 0.25)},
        lambda y, p: [y[0] + y[1] + p.q * y[2]],
    ),
    "SEIRS": Family(
        _seirs,
        {"S": (1e4, 1e8), "E": (1, 100), "I": (1, 100), "R": (1, 1e4)},
        {"beta": (0.05, 2), "sigma": (0.1, 0.5), "gamma": (0.07, 0.4), "w": (1e-4, 1e-2)}
        | {"mu": (3e-5, 1e-4)},
        lambda y, p: [sum(y)],
    ),
    "SIR with reported cases": Family(
        _reported,
        {"S": (5e4, 5e5), "I": (1, 1e3), "C": (1, 10)},
        {"beta": (15, 600), "gamma": (10, 70), "mu": (0.012, 0.04), "N": (5e5, 1e7)}
        | {"rho": (0.1, 0.9)},
        counters=1,
    ),
    "malaria": Family(
        _malaria,
        {"S": (1e3, 1e5), "I": (1, 50), "U": (1e4, 1e6), "V": (1, 100)},
        {"a": (0.03, 0.5), "b": (0.05, 0.5), "c": (0.1, 0.6), "r": (0.005, 0.05), "g": (0.05, 0.2)},
        lambda y, p: [y[0] + y[1], y[2] + y[3]],
    ),
    "leaky vaccine": Family(
        _leaky_vaccine,
        {"S": (1e4, 1e6), "I": (10, 1e6), "V": (1e4, 1e6)},
        {"beta": (0.1, 2), "c": (0.03, 0.1), "phi": (0.01, 0.1), "w": (3e-4, 3e-3)}
        | {"s": (0.01, 0.2)},
        lambda y, p: [sum(y)],
    ),
}
