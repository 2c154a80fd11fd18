"""Chaos: a positive largest Lyapunov exponent, by Benettin's method, over a steady range."""

import numpy as np

from jaxeco.attractors.verdict import Kind, Verdict
from jaxeco.attractors.window import Window, WindowTest
from jaxeco.criteria import CRITERIA
from jaxeco.evolution.base import Evolution


def _stretches(evolution: Evolution, window: Window) -> np.ndarray:
    now, before = window.now.lyapunov, window.before.lyapunov
    steady = abs(now - before) < CRITERIA.steady_exponent * now
    return window.wanders(evolution) & steady & (window.orbit.growth > CRITERIA.stretched)


def _judge(evolution: Evolution, window: Window) -> Verdict:
    return window.verdict(evolution.populations, np.full(len(window.size), Kind.CHAOTIC))


CHAOS = WindowTest(_stretches, _judge)
