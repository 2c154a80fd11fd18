"""Totals that a model declares, as in `conserved=["S + I + R"]`.

One that is only invariant, as the sum of a replicator's shares is at 1, can be left through
rounding. So the rates are projected to leave every declared total exactly constant.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.system.text.equations import Equations
from jaxeco.system.text.expression import parse
from jaxeco.system.values import is_traced


@dataclasses.dataclass(frozen=True)
class Conserved:
    """The declared totals. Each is linear in the states, with coefficients in the parameters."""

    texts: tuple[str, ...]
    equations: Equations
    """They hold the definitions that the texts may use."""

    @classmethod
    def checked(
        cls, given: Any, function: Any, states: Sequence[str], params: Mapping[str, Any]
    ) -> "Conserved":
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, list | tuple) or not all(isinstance(x, str) for x in texts):
            raise TypeError(
                f'`conserved` lists totals as text, such as ["S + I + R"], not {given!r:.60}.'
            )
        definitions = dict(function.definitions) if isinstance(function, Equations) else {}
        zero = dict.fromkeys(states, "0")
        for text in texts:
            try:
                one = Equations.from_text(
                    zero | {states[0]: text}, definitions, states, list(params)
                )
            except ValueError as error:
                raise ValueError(
                    str(error).replace(f"the equation for {states[0]}", "`conserved`")
                ) from None
            y = np.random.default_rng(0).uniform(0.5, 2, (len(states), 3))
            y[:, 2] = 3 * y[:, 0] - 2 * y[:, 1]
            if "t" in one.inputs(parse(text)):
                raise ValueError(
                    f"The total {text!r} depends on t. Write it in states and parameters."
                )
            with jax.ensure_compile_time_eval():
                values = one.values([parse(text)], {**params, **dict(zip(states, y, strict=True))})[
                    0
                ]
            if not is_traced(values):
                a, b, c = np.asarray(values) + np.zeros(3)
                if a == b or not np.isclose(c, 3 * a - 2 * b, rtol=1e-4, atol=1e-4 * abs(a - b)):
                    raise ValueError(
                        f"The total {text!r} is not linear in the states. Write it like 'S + I/Y'."
                    )
        return cls(tuple(texts), Equations.from_text(zero, definitions, states, list(params)))

    def coefficients(self, params: Mapping[str, Any]) -> list[Array]:
        """`(state,)` for each total."""
        states = [name for name, _ in self.equations.rates]
        basis = dict(zip(states, np.eye(len(states), len(states) + 1), strict=True))
        found = self.equations.values(list(map(parse, self.texts)), {**params, **basis})
        return [jnp.asarray(x)[:-1] - x[-1] for x in found]

    def held(
        self, rates: Array, y: Array, populations: np.ndarray, params: Mapping[str, Any]
    ) -> Array:
        """`rates (state,)` less what would change a total, in proportion to each population."""
        weight = y * populations.astype(y.dtype) + (~populations).astype(y.dtype)
        done: list[Array] = []
        for row in self.coefficients(params):
            row = row.astype(y.dtype)
            for other in done:  # Gram and Schmidt's method
                row = row - other * (row * weight * other).sum() / (other * weight * other).sum()
            rates = rates - weight * row * ((row * rates).sum() / (row * weight * row).sum())
            done.append(row)
        return rates
