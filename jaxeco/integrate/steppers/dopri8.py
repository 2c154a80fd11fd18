"""The explicit stepper: diffrax's Dormand-Prince 8(7) tableau with its stages written out."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_TABLEAU = diffrax.Dopri8.tableau


def combine(weights: np.ndarray, stages: Sequence[Any]) -> Any:
    """The sum of `stages` by constant `weights`."""

    def total(*slopes: Any) -> Any:
        first, *rest = (float(w) * k for w, k in zip(weights, slopes, strict=True) if w != 0)
        return sum(rest, first)

    return jax.tree.map(total, *stages)


class UnrolledDopri8(diffrax.AbstractAdaptiveSolver):
    """`diffrax.Dopri8` for ODEs, several times faster on small systems.

    It works in `diffrax.diffeqsolve` like any other solver. Its `step` also takes a vector of
    times against the last axis of `y0`, which is how a block of members advances at once.
    `unroll=False` loops over the stages instead, which compiles faster for a large model.
    """

    unroll: bool = eqx.field(static=True, default=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.Dopri8.interpolation_cls

    def order(self, terms: Any) -> int:
        return 8

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        # Without the barrier XLA recomputes each stage inside every later one.
        return lax.optimization_barrier(terms.vf(t0, y0, args))

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return self.func(terms, t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, Any, Any, Any, Any]:
        first = solver_state  # the last stage of one step is the first of the next
        if made_jump is not False:
            first = lax.cond(made_jump, lambda: self.func(terms, t0, y0, args), lambda: first)
        y1, error, stages = self._attempt(terms, t0, t1, y0, args, first)
        control = terms.contr(t0, t1)
        k = jax.tree.map(lambda *k: jnp.stack(k), *(terms.prod(f, control) for f in stages))
        return y1, error, {"y0": y0, "y1": y1, "k": k}, stages[-1], diffrax.RESULTS.successful

    def _attempt(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, first: Any
    ) -> tuple[Any, Any, list[Any]]:
        """The end of a step, its error, and the slope at each stage."""
        control = terms.contr(t0, t1)

        def moved(slope: Any) -> Any:
            return jax.tree.map(jnp.add, y0, terms.prod(slope, control))

        def stage(fraction: Any, y: Any) -> Any:
            return self.func(
                terms, jnp.where(fraction == 1, t1, t0 + fraction * (t1 - t0)), y, args
            )

        if self.unroll:
            stages = [first]
            for fraction, row in zip(_TABLEAU.c, _TABLEAU.a_lower, strict=True):
                stages.append(stage(float(fraction), moved(combine(row, stages))))
        else:
            stages = _looped(stage, moved, first, jnp.result_type(t0))
        error = terms.prod(combine(_TABLEAU.b_error, stages), control)
        return moved(combine(_TABLEAU.b_sol, stages)), error, stages


def padded_rows(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A tableau's ragged rows as a matrix."""
    return np.array([np.pad(row, (0, len(rows) - len(row))) for row in rows])


def weighted(row: Any, stack: Any) -> Any:
    """The stages in `stack` combined by `row`, as a sum that XLA fuses."""
    first, *rest = (row[j].astype(stack.dtype) * stack[j] for j in range(len(row)))
    return sum(rest, first)


def _looped(
    stage: Callable[..., Any], moved: Callable[[Any], Any], first: Any, time_dtype: Any
) -> list[Any]:
    count, rows = _TABLEAU.num_stages, padded_rows(_TABLEAU.a_lower)

    # Each turn ends by forming the next stage's state, so that XLA stores it and does not fold
    # the sum into every place where the model reads it.
    def add_stage(carry: Any, inputs: Any) -> tuple[Any, None]:
        (stack, y), (i, fraction, row) = carry, inputs
        stack = jax.tree.map(
            lambda k, f: lax.dynamic_update_index_in_dim(k, f, i, 0), stack, stage(fraction, y)
        )
        return (stack, moved(jax.tree.map(lambda k: weighted(row, k), stack))), None

    stack = jax.tree.map(lambda f: jnp.broadcast_to(f, (count, *jnp.shape(f))), first)
    start = (stack, moved(combine(rows[0, :1], [first])))
    inputs = (np.arange(1, count), _TABLEAU.c.astype(time_dtype), np.roll(rows, -1, 0))
    (stack, _), _ = lax.scan(add_stage, start, inputs)
    return [jax.tree.map(lambda k, i=i: k[i], stack) for i in range(count)]
