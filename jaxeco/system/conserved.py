"""Totals that a model declares, as in `conserved=["S + I + R"]`.

One that is only invariant, as the sum of a replicator's shares is at 1, can be left through
rounding. So the rates are projected to leave every declared total exactly constant.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.system import arrays
from jaxeco.system.text.equations import Formula
from jaxeco.system.text.expression import parse
from jaxeco.system.values import is_traced


@dataclasses.dataclass(frozen=True)
class Conserved:
    """The declared totals. Each is linear in the states, with coefficients in the parameters."""

    texts: tuple[str, ...]
    formulas: tuple[Formula, ...]
    shapes: tuple[tuple[str, arrays.Shape], ...]
    """Of the states."""

    @classmethod
    def checked(
        cls, given: Any, function: Any, shapes: arrays.Shapes, params: Mapping[str, Any]
    ) -> "Conserved":
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, list | tuple) or not all(isinstance(x, str) for x in texts):
            raise TypeError(
                f'`conserved` lists totals as text, such as ["S + I + R"], not {given!r:.60}.'
            )
        formulas = [Formula.from_text(x, "`conserved`", function, shapes, [*params]) for x in texts]
        totals = cls(tuple(texts), tuple(formulas), tuple(shapes.items()))
        y = np.random.default_rng(0).uniform(0.5, 2, (3, totals._size))
        y[2] = 3 * y[0] - 2 * y[1]
        for text, formula in zip(texts, formulas, strict=True):
            if "t" in formula.equations.inputs(parse(text)):
                raise ValueError(
                    f"The total {text!r} depends on t. Write it in states and parameters."
                )
            if (values := totals._at(formula, y, params)).ndim > 1:
                raise ValueError(
                    f"The total {text!r} is an array. Add it up with sum(), or list each entry's."
                )
            if not is_traced(values):
                a, b, c = np.asarray(values)
                if a == b or not np.isclose(c, 3 * a - 2 * b, rtol=1e-4, atol=1e-4 * abs(a - b)):
                    raise ValueError(
                        f"The total {text!r} is not linear in the states. Write it like 'S + I/Y'."
                    )
        return totals

    @property
    def _size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.shapes)

    def _at(self, formula: Formula, y: np.ndarray, params: Mapping[str, Any]) -> Array:
        """One total, at each row of `y`."""

        def total(y: Array) -> Any:
            states = arrays.unpacked(y, shapes := dict(self.shapes))
            return formula.value({**params, **dict(zip(shapes, states, strict=True))})

        with jax.ensure_compile_time_eval():
            return jax.vmap(total)(jnp.asarray(y))

    def coefficients(self, params: Mapping[str, Any]) -> list[Array]:
        """`(state,)` for each total."""
        found = (self._at(x, np.eye(self._size + 1, self._size), params) for x in self.formulas)
        return [x[:-1] - x[-1] for x in found]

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
