"""A model's rates over a block of members, in the coordinates that the stepper uses."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeco.integrate.state import FEW_STATES, SolverState, Tier
from jaxeco.integrate.timing import clocks, window
from jaxeco.system import System, is_traced
from jaxeco.system.piecewise import piecewise
from jaxeco.system.tracing.elementary import NEGLIGIBLE
from jaxeco.system.tracing.guarded import run_guarded, run_in_block
from jaxeco.system.tracing.per_capita import is_per_capita
from jaxeco.system.tracing.terms import term_sizes
from jaxeco.system.tracing.wide import Manner, UnsupportedOperation, Wide, run_wide

_WRITTEN_OUT = 64  # rows


def depth_limit(dtype: Any) -> float:
    """The smallest population whose cube is still a float. Its inverse counts as unbounded."""
    return 1e-100 if dtype == jnp.float64 else 1e-12


def resolution(t: Array) -> Array:
    """The smallest step worth taking at time `t`."""
    return 16 * float(jnp.finfo(t.dtype).eps) * jnp.abs(t) + depth_limit(t.dtype) ** 2


def largest(x: Array) -> Array:
    """The maximum over states (`any`, for booleans), in a form that vectorises over members."""
    return functools.reduce(jnp.maximum, list(x)) if len(x) <= _WRITTEN_OUT else x.max(0)


def where(chosen: Array, these: Any, others: Any) -> Any:
    """Of two like trees of arrays, `these` for the `chosen` members and `others` for the rest."""
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), these, others)


def is_eventful(system: System) -> bool:
    """Whether a system has pulses, breaks, a period, switches or cutoffs."""
    return bool(system.schedule or piecewise(system))


def shares_tangents(system: System) -> bool:
    """Whether a member can carry several tangents. An event that makes them jump takes only one."""
    pieces = piecewise(system)
    return not system.schedule and (not pieces or bool(pieces.kinks.all()))


def _at_least(x: Array, least: Any) -> Array:
    return jnp.where(x < least, least, x)  # unlike `maximum`, it passes a tangent whole at a tie


@dataclasses.dataclass(frozen=True)
class Configuration:
    """Everything about stepping that is fixed at compile time."""

    system: System
    varied: tuple[int, ...] = ()
    """Positions of the parameters that have a last axis over members."""
    tier: Tier = Tier.FAST
    moving: tuple[int, ...] | None = None
    """Positions of the parameters that a tangent perturbs. None if it is no derivative by values,
    but only measures the growth of perturbations."""
    scheme: Any = None
    """The `Scheme` that steps noisy paths. Without one, the model has no noise."""
    all_logarithms: bool = False
    """In the fast tier, whether every population is stepped as its logarithm."""
    logarithms_next: bool = False
    """In the fast tier, whether a member that is handed over goes on in that way."""
    ends: bool = False
    """The run is known to have an end time, so a step need not guard against having none."""
    compact: bool = False
    """The stepper is to compile quickly, and not to run quickly."""

    @property
    def suits_logarithms(self) -> bool:
        """In a community some species are always dying out, and on plain numbers their relative
        errors would set the step."""
        system = self.system
        if system.size <= FEW_STATES or system.discrete or self.scheme or self.moving is not None:
            return False
        return bool(system.populations.any()) and not is_eventful(system) and self.per_capita

    @property
    def per_capita(self) -> bool:
        """Whether per capita rates can be read at a floor without any error."""
        program = self.system.trace(jax.dtypes.canonicalize_dtype(float))
        return is_per_capita(program, tuple(self.system.populations.tolist()))

    @property
    def minds_invaders(self) -> bool:
        """Whether a tangent that introduces an absent population needs the careful tier."""
        return self.moving is not None and not self.per_capita


@dataclasses.dataclass(frozen=True)
class VectorField:
    """A method with its parameter values, and optionally a perturbation of the moving ones."""

    config: Configuration
    params: Sequence[Any]
    pushes: Sequence[Any] = ()
    """The perturbation of each moving parameter, in the shape of its value. With several tangents,
    there is a first axis over them."""
    window: Any = None
    """The earliest and latest time at which the model is asked for its rates."""
    reversible: bool = False
    """It will be differentiated in reverse, where storing its intermediate values is a loss."""
    locked: bool = False
    """It is one piece of a switching model, and holds for one step."""
    deep: bool = False
    """Its exponentials and powers may be too small for a float, as a map's are."""

    @classmethod
    def of_block(cls, config: Configuration, params: Any, varied: Sequence[Any]) -> "VectorField":
        """From the shared parameters, and a row `(member,)` for each of the varied ones, followed
        by one for each push. The row of an array counts along a stack of them, which is shared."""
        own = dict(zip(config.varied, varied, strict=False))
        for i in (i for i in own if config.system.param_shapes[i]):
            xp = jnp if is_traced((params[i], own[i])) else np
            own[i] = xp.moveaxis(xp.take(params[i], own[i].astype(int), 0, mode="clip"), 0, -1)
        return cls(config, [own.get(i, x) for i, x in enumerate(params)], list(varied[len(own) :]))

    @property
    def system(self) -> System:
        return self.config.system

    @property
    def logarithms(self) -> bool:
        """Whether very rare populations are stepped as logarithms."""
        return self.config.tier != Tier.FAST or self.config.all_logarithms

    @property
    def piecewise(self) -> bool:
        """Whether the slope can jump from one step to the next."""
        return self.locked or is_eventful(self.system)

    @property
    def in_plain_numbers(self) -> "VectorField":
        """The same, with no logarithms."""
        config = dataclasses.replace(self.config, tier=Tier.FAST, all_logarithms=False)
        return dataclasses.replace(self, config=config)

    def of_system(self, system: System, *further: Array) -> "VectorField":
        """Another function of the same parameters, and of a `further` one for each member."""
        varied = (*self.config.varied, *range(len(self.params), len(self.params) + len(further)))
        config = dataclasses.replace(self.config, system=system, varied=varied)
        return dataclasses.replace(self, config=config, params=[*self.params, *further])

    def from_params(self, function: Callable[[dict[str, Any]], Any], members: int) -> Any:
        """A function of the parameters by name, with members along the last axis of its results."""
        axes = [-1 if i in self.config.varied else None for i in range(len(self.params))]
        each = jax.vmap(lambda x: function(self.system.named(x)), (axes,), -1, axis_size=members)
        return each(list(self.params))

    def during(self, t: Array) -> "VectorField":
        """The field between the events on either side of `t`."""
        if not (system := self.system).schedule:
            return self
        return dataclasses.replace(self, window=window(clocks(system, self.params, t), t))

    @property
    def moving(self) -> tuple[int, ...]:
        """Positions of the parameters that are perturbed."""
        return self.config.moving or ()

    @property
    def values(self) -> list[Any]:
        """The values of those parameters."""
        return [self.params[i] for i in self.moving]

    def with_values(self, values: Sequence[Any]) -> list[Any]:
        """All the parameters, with other `values` for the perturbed ones."""
        changed = dict(zip(self.moving, values, strict=True))
        return [changed.get(i, value) for i, value in enumerate(self.params)]

    def under(self, values: Sequence[Any]) -> "VectorField":
        """The field with those parameters."""
        return dataclasses.replace(self, params=self.with_values(values))

    def with_own(self, positions: Iterable[int], lanes: int) -> "VectorField":
        """With a copy for each member of some parameters, and of their pushes."""
        new = set(positions).difference(self.config.varied)

        def spread(i: int, x: Any) -> Any:
            return jnp.broadcast_to(x[..., None], (*x.shape, lanes)) if i in new else x

        config = dataclasses.replace(self.config, varied=tuple(sorted({*self.config.varied, *new})))
        params = [spread(*x) for x in enumerate(self.params)]
        pushes = list(map(spread, self.moving, self.pushes))
        return dataclasses.replace(self, config=config, params=params, pushes=pushes)

    @property
    def populations(self) -> Any:
        """A mask that broadcasts against `(state, member)`."""
        mask = self.system.populations
        return np.True_ if mask.all() else mask[:, None]

    def _over_members(self, run: Callable[..., list[Any]], t: Array, y: Any, params: Any) -> Any:
        program = self.system.trace(t.dtype)
        if self.window is not None and program.uses_time:
            t = jnp.clip(t, *self.window)
        axes = [-1 if i in self.config.varied else None for i in range(len(params))]
        # JAX refuses to map a NumPy constant over a function with a derivative of its own.
        params = [jnp.asarray(x) if axis else x for x, axis in zip(params, axes, strict=True)]
        parts = jax.vmap(lambda *a: run(program, *a), (0, -1, axes), -1)(t, y, params)
        return jax.tree.map(jnp.atleast_2d, parts)

    def plain(self, t: Array, y: Array, params: Any = None) -> Array:
        """The rates at plain states `y (state, member)`."""
        params = self.params if params is None else params
        return jnp.concatenate(self._over_members(run_guarded, t, y, params))

    def terms(self, t: Array, y: Array) -> Array:
        """The size of the terms that make up each of those rates."""
        return jnp.concatenate(self._over_members(term_sizes, t, y, self.params))

    def autonomous(self, y: Array) -> Array:
        """`plain`, for a model that does not depend on t."""
        return self.plain(jnp.zeros_like(y[0]), y)

    def wide(self, t: Array, u: Array, logged: Array, params: Any) -> Wide:
        """The rates of the states themselves, however small, at `u`."""
        y = Wide(jnp.where(logged, 1, u), jnp.where(logged, u, 0))
        run = functools.partial(run_wide, manner=Manner(self.reversible, self.deep))
        parts = self._over_members(run, t, y, params)
        return Wide(*map(jnp.concatenate, zip(*parts, strict=True)))

    def _with_logs(self, t: Array, u: Array, logged: Array, params: Any) -> Array:
        exponent = jnp.where(logged, u, 0)
        floor = np.log(depth_limit(u.dtype))
        f = None
        if not self.config.per_capita:
            with contextlib.suppress(UnsupportedOperation):
                f = self.wide(t, u, logged, params)
        if f is not None:
            rate = Wide(f.m, jnp.minimum(f.e - exponent, -2.8 * floor)).plain()
            wild = f.e > exponent
        else:  # read per capita rates at a floor: right for any model that is smooth at zero
            size = jnp.exp(jnp.where(exponent < floor, floor, exponent))
            rate = self.plain(t, jnp.where(logged, size, u), params) / size
            if self.config.per_capita:
                return rate
            wild = abs(rate) * jnp.sqrt(size) > 1
        # Feeding or harvesting a population this rare gives rates that no step could follow.
        most = 1 / resolution(jax.lax.stop_gradient(t))
        return jnp.where(logged & wild & (abs(rate) > most), jnp.sign(rate) * most, rate)

    def _stored(self, u: Array, logged: Array) -> Array:
        """The plain states, with no negative population, and any logarithm read at the floor. They
        are joined from halves, so that XLA forms them only once."""
        cuts, floor = [len(u) // 2] * (len(u) > 1), np.log(depth_limit(u.dtype))

        def half(x: Array, logged: Array, mask: np.ndarray) -> Array:
            y = jnp.where(x < 0 if mask.all() else mask & (x < 0), 0, x)
            return jnp.where(logged, jnp.exp(_at_least(x, floor)), y) if self.logarithms else y

        masks = np.split(self.system.populations[:, None], cuts)
        halves = map(half, jnp.split(u, cuts), jnp.split(logged, cuts), masks)
        return jax.lax.optimization_barrier(jnp.concatenate(list(halves)))

    def rates(self, t: Array, u: Array, logged: Array, absent: Array, params: Any = None) -> Array:
        """The rate of change of `u`. Populations marked `absent` are not taken below zero."""
        params = self.params if params is None else params
        least = jnp.where(absent, 0, -jnp.inf).astype(u.dtype)
        if self.config.tier != Tier.FAST:
            clipped = jnp.where(self.populations & ~logged & (u < 0), 0, u)
            return _at_least(self._with_logs(t, clipped, logged, params), least)
        if self.reversible:
            clipped = jnp.where(self.populations & (u < 0), 0, u)
            parts = self._over_members(run_guarded, t, clipped, params)
        else:
            parts = self._over_members(run_in_block, t, y := self._stored(u, logged), params)
        # Joining rows comes last. It keeps members along the last axis, where they vectorise, and
        # it is where XLA stores a stage instead of recomputing it inside every later one.
        if len(parts) == 1 and len(u) > 1:
            parts = jnp.split(parts[0], [len(u) // 2])
        edges = np.cumsum([len(part) for part in parts])[:-1]
        if self.logarithms:
            parts = list(map(jnp.divide, parts, jnp.split(jnp.where(logged, y, 1), edges)))
        return jnp.concatenate(list(map(_at_least, parts, jnp.split(least, edges))))

    def joint_rates(self, t: Any, z: Array, logged: Array, absent: Array) -> Array:
        """The rates of `z`, which is `u`, or `u` with tangents stacked beneath it."""
        n = self.system.size
        if len(z) == n:
            return self.rates(t, z, logged, absent)

        def rates(u: Array, values: list[Any], absent: Array = absent) -> Array:
            return self.rates(t, u, logged, absent, self.with_values(values))

        minded = self.logarithms and self.config.minds_invaders
        free = rates(z[:n], self.values, jnp.zeros_like(absent)) if minded else None

        def along(tangent: Array, pushes: list[Any]) -> tuple[Array, Array]:
            if free is None:
                return jax.jvp(rates, (z[:n], self.values), (tangent, pushes))
            # At zero a ratio has no derivative of its own, so take the one from just inside. There
            # a trace may decline freely, unless a steady loss would hold it at zero.
            held = absent & (free < 0)
            inside = z[:n] + introduced(jnp.where(absent & (z[:n] == 0), tangent, 0))
            unheld = functools.partial(rates, absent=held)
            push = jax.jvp(unheld, (inside, self.values), (tangent, pushes))[1]
            return jnp.where(held, 0, free), push

        if len(z) == 2 * n:
            return jnp.concatenate(along(z[n:], [*self.pushes]))
        own, pushed = jax.vmap(along, out_axes=(None, 0))(
            z[n:].reshape(-1, *z[:n].shape), [*self.pushes]
        )
        return jnp.concatenate([own, pushed.reshape(z[n:].shape)])


def introduced(tangent: Array) -> Array:
    """Traces of absent populations, in the proportions in which a `tangent` introduces them."""
    size = abs(jax.lax.stop_gradient(tangent))
    return size / jnp.where(largest(size) > 0, largest(size), 1) * (NEGLIGIBLE / 1e10)


def can_fill(field: VectorField, state: SolverState) -> bool:
    """Whether any population may be `filling`. In a community, none that is absent ever grows."""
    community = field.config.all_logarithms or field.config.logarithms_next
    return state.filling is not None and not community


def followed_in(field: VectorField, state: SolverState) -> Any:
    """Which states are populations whose relative size matters: all but those that are filling."""
    return field.populations & ~state.filling if can_fill(field, state) else field.populations


def filled_at(field: VectorField, state: SolverState) -> Array:
    """`(member,)`: the size at which a population has stopped filling."""
    present = followed_in(field, state) & (state.logged | (state.u > 0))
    return jnp.where(present, state.y, jnp.inf).min(0, initial=depth_limit(state.u.dtype))


def absent_in(field: VectorField, state: SolverState) -> Array:
    """Which populations are exactly zero."""
    return field.populations & ~state.logged & (state.u == 0)
