"""A model with switches as a piecewise smooth system, in the sense of Filippov's "Differential
Equations with Discontinuous Righthand Sides". Every function here is for one member.

A *piece* is the smooth field that the model has with its switches locked. Where the fields on both
sides of a surface point at it, the orbit *slides*, under the mixture of them that is tangent to it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeco.criteria import CRITERIA
from jaxeco.system.system import Derived, System
from jaxeco.system.tracing.program import Program
from jaxeco.system.tracing.switches import WHOLE, Reading, Switches, may_switch
from jaxeco.system.tracing.times import doubts
from jaxeco.system.triggers import Triggers

_LAYER = 1e-4  # of the size of a gap


class Mode(NamedTuple):
    """Which piece. All are floats, so that they can be parameters of a system."""

    sides: Any
    others: Any
    """`(switch,)`: the sides here, and beyond the surface."""
    held: Any
    """`(switch,)`: 1 for each that has that surface, since one may be written many times."""
    lead: Any
    """`(2, switch)`: 1 for the gap that measures the distance from it. All zero if not sliding."""
    pull: Any
    """The mixture is changed by this times that gap, which makes the surface hyperbolic."""


class Site(NamedTuple):
    """What lies around a point."""

    mode: Mode
    """That of sliding on one surface, whether or not the orbit does."""
    gap: Array
    size: Array
    """The distance from that surface, and its yardstick."""
    speeds: Array
    """`(2,)`: how fast that gap grows, under the field here and under that beyond."""
    sizes: Array
    """`(switch,)`: the yardstick of every gap."""

    def chosen(self, slides: Array) -> Mode:
        """The mode of an orbit that `slides` or not."""
        sides, others, held, lead, pull = self.mode
        return Mode(sides, jnp.where(slides, others, sides), held * slides, lead * slides, pull)


def _picked(lead: Array, values: Array) -> Array:
    return jnp.where(lead > 0, values, 0).sum()


class Piecewise:
    """The switches of a system's rates and conditions. `at` is `(t, y, *params)`."""

    def __init__(self, system: System, switches: Switches, free: tuple[int, ...]) -> None:
        self.system, self.switches, self.free, self.kinks = system, switches, free, switches.kinks
        self.count, (rates, conditions) = len(self.kinks), switches.program.outputs
        self.triggering = switches.feeding([conditions]) & ~self.kinks
        self.in_rates = switches.feeding([rates])
        self.surfaces = self.in_rates & switches.on_state & ~self.kinks
        """`(switch,)`: those that orbits may slide on."""
        self.slides, self.nested = bool(self.surfaces.any()), switches.nested

    def read(self, at: Sequence[Any], sides: Any = None, **options: bool) -> Reading:
        """Its outputs are the rates; and whether each pulse's condition holds, followed by whether
        each population that has a cutoff is below it."""
        return self.switches.read(at, sides, **options)

    def rates(self, at: Sequence[Any], sides: Any, **options: bool) -> Array:
        """Those of one side. Where that has no value, they are as written."""
        rates = self.read(at, sides, **options).outputs[0]
        if not self.switches.may_be_undefined:
            return rates
        written = self.read(at, plain=options.get("plain", False)).outputs[0]
        return jnp.where(jnp.isfinite(rates), rates, written)

    def motion(self, at: Sequence[Any], sides: Any, dt: Any, dy: Array, **options: bool) -> Array:
        """`(2, switch)`: how the gaps change with t and the states."""

        def gaps(t: Array, y: Array) -> Array:
            return self.read((t, y, *at[2:]), sides, **options).gaps

        return jax.jvp(gaps, tuple(at[:2]), (dt + jnp.zeros_like(at[0]), dy))[1]

    def both(self, at: Sequence[Any], mode: Mode, **options: bool) -> tuple[list[Array], Array]:
        """The rates on both sides of the surface, and the `speeds` of a `Site`."""
        rates = [self.rates(at, sides, **options) for sides in mode[:2]]
        speeds = [_picked(mode.lead, self.motion(at, mode.sides, 1, f, **options)) for f in rates]
        return rates, jnp.stack(speeds)

    def gap(self, at: Sequence[Any], mode: Mode, **options: bool) -> Array:
        """The distance from the surface."""
        return _picked(mode.lead, self.read(at, mode.sides, **options).gaps)

    def mixture(self, at: Sequence[Any], mode: Mode, **options: bool) -> tuple[Array, Array]:
        """The rates of a piece, and the share in them of the field beyond the surface."""
        if not self.slides:
            return self.rates(at, mode.sides, **options), jnp.zeros_like(mode.pull)
        (rates, others), (here, beyond) = self.both(at, mode, **options)
        share = here / jnp.where(here == beyond, 1, here - beyond)
        share -= mode.pull * self.gap(at, mode, **options)
        return jnp.where(mode.lead.sum() > 0, rates + share * (others - rates), rates), share

    def field(self, at: Sequence[Any], mode: Mode, **options: bool) -> Array:
        """The rates of a piece."""
        return self.mixture(at, mode, **options)[0]

    def margins(self, at: Sequence[Any], mode: Mode, **options: bool) -> Array:
        """All that is positive within a piece: the gaps, and last what keeps an orbit sliding."""
        gaps = [
            jnp.where(mode.held > 0, np.inf, self.read(at, sides, **options).gaps).ravel()
            for sides in mode[: 1 + (self.slides and self.nested)]
        ]
        if self.slides:
            here, beyond = self.both(at, mode, **options)[1]
            inward = jnp.stack([-here, beyond]) * jnp.sign(lax.stop_gradient(beyond - here))
            gaps.append(jnp.where(mode.lead.sum() > 0, inward, np.inf))
        return jnp.concatenate(gaps)

    def site(self, at: Sequence[Any], unit: Array, chosen: Any = -1, **options: bool) -> Site:
        """For the surface of the `chosen` switch, or else the nearest. `unit` is that of states."""
        at, unit, order = (
            lax.stop_gradient(list(at)),
            lax.stop_gradient(unit),
            np.arange(self.count),
        )
        _, sides, gaps, sizes = self.read(at, **options)
        uneven = 0.5 + np.arange(1, len(unit) + 1) * np.array([[0.618034], [0.414214]]) % 1
        one, two = (
            self.motion(at, sides, dt, unit * x.astype(unit.dtype), **options)
            for dt, x in zip((at[0], 0), uneven, strict=True)
        )
        sizes, zero = sizes + abs(one[0]) + abs(two[0]), jnp.zeros((), unit.dtype)
        if not self.slides:
            return Site(
                Mode(sides, sides, 0 * sides, jnp.zeros_like(gaps), zero),
                zero,
                zero,
                jnp.stack([zero] * 2),
                sizes,
            )
        eligible = self.surfaces & ((chosen < 0) | (chosen == order)) & (two[0] != 0)
        distance = jnp.where(eligible & (gaps < np.inf), abs(gaps) / sizes, np.inf)
        numbers = np.arange(2 * self.count, dtype=np.int32).reshape(2, -1)
        nearest = (distance == distance.min()) & (distance < np.inf)
        lead = (numbers == jnp.where(nearest, numbers, numbers.size).min()).astype(unit.dtype)
        # Another gap is of the same surface if, in two directions, it is a multiple of this one.
        gap, a, b = (_picked(lead, x) for x in (gaps, one, two))
        size, factor = _picked(lead, sizes + 0 * lead), two / jnp.where(b == 0, 1, b)
        close = CRITERIA.same_surface * float(jnp.finfo(unit.dtype).eps) * sizes
        same = (abs(gaps - factor * gap) <= close) & (abs(one - factor * a) <= close)
        same = (same & (two != 0) & (b != 0)) | (lead > 0)
        held = same.any(0)
        # The gap that closes with this one is crossed. One that opens is of a switch already past.
        step = jnp.where(same[0], -1, 1) * jnp.where((same & (factor > 0)).any(0), 1, 0)
        back = jnp.where(same[0], -1, 1) * jnp.where((same & (factor < 0)).any(0), 1, 0)
        sides, others = sides + back, sides + step
        if self.nested:
            options = options | {"partial": True}
            sides, others = (
                self.read(at, jnp.where(held, x, np.nan), **options).sides for x in (sides, others)
            )
        mode = Mode(sides, others, held.astype(unit.dtype), lead, zero)
        return Site(mode, gap, size, self.both(at, mode, **options)[1], sizes)


def _all_functions(system: System, dtype: Any, *at: Any) -> tuple[Array, Array]:
    rates, *conditions = (
        jnp.hstack(jex.jaxpr_as_fun(part.trace(dtype).closed)(*at))
        for part in (system, *system.conditions)
    )
    params = dict(zip(system.param_names, at[2:], strict=True))
    below = system.triggers.below(system.state_names, at[1], params)
    return rates, jnp.concatenate([jnp.array([x[0] > 0 for x in conditions], bool), *below])


@functools.lru_cache(maxsize=256)
def _switches(system: System, dtype: np.dtype, free: tuple[int, ...], _: Any) -> Switches:
    whole = functools.partial(_all_functions, system, dtype)
    program = Program(jax.make_jaxpr(whole)(*system.trace(dtype).closed.in_avals), WHOLE)
    return Switches(program, system.populations, (0, 1, *(2 + i for i in free)))


@functools.lru_cache(maxsize=256)
def _piecewise(system: System, dtype: np.dtype, free: tuple[int, ...], _: Any) -> Piecewise | None:
    switches = _switches(system, dtype, free, _)
    return Piecewise(system, switches, free) if switches.operations else None


def piecewise(system: System, dtype: Any = float, free: tuple[int, ...] = ()) -> Piecewise | None:
    """None for a smooth system. With `free` parameters, what only those move is a switch too."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if system.discrete or isinstance(system.function, _Piece):
        return None
    if not (system.triggers or may_switch(system.trace(dtype))):
        return None
    return _piecewise(system, dtype, free, jnp.result_type(float))


def doubtful_times(system: System) -> list[str]:
    """Warnings about uses of t whose effect a solution may miss."""
    dtype = jnp.result_type(float)
    found = (
        doubts(_switches(system, dtype, (), dtype))
        if system.uses_time and not system.discrete
        else []
    )
    return [text for text in found if not (system.schedule.breaks and "`breaks`" in text)]


@dataclasses.dataclass(frozen=True)
class _Piece(Derived):
    """A smooth model function: `law(piecewise, at, *further parameters)`."""

    law: Callable[..., Array]
    system: System
    free: tuple[int, ...]

    def __call__(self, t: Array, y: Array, p: Any) -> Array:
        values, count = list(vars(p).values()), len(self.system.param_names)
        pieces = piecewise(self.system, y.dtype, self.free)
        return self.law(pieces, (t, y, *values[:count]), *values[count:])


def _derived(
    system: System, law: Callable[..., Array], free: tuple[int, ...], **shapes: tuple[int, ...]
) -> System:
    return dataclasses.replace(
        system,
        function=_Piece(law, system, free),
        param_names=(*system.param_names, *(f"__{name}" for name in shapes)),
        param_shapes=(*system.param_shapes, *shapes.values()),
        conserved=None,
        triggers=Triggers(),
    )


def _locked(pieces: Piecewise, at: Any, *mode: Array) -> Array:
    return pieces.field(at, Mode(*mode), plain=True)


def _partly_locked(pieces: Piecewise, at: Any, *mode: Array) -> Array:
    return pieces.field(at, Mode(*mode), plain=True, partial=True)


def locked_system(system: System, count: int, free: tuple[int, ...] = ()) -> System:
    """One piece of a system with `count` switches. A `Mode` follows its own parameters. If some of
    those are `free`, a side may be NaN, which leaves that switch as written."""
    shapes = Mode((count,), (count,), (count,), (2, count), ())
    return _derived(system, _partly_locked if free else _locked, free, **shapes._asdict())


def pulled(pieces: Piecewise, at: Any, scale: Array, chosen: Any = -1, **options: bool) -> Site:
    """The site, with a pull that suits the `scale` of signed states."""
    unit = abs(at[1]) + scale * (~pieces.system.populations).astype(scale.dtype)
    site = pieces.site(at, unit, chosen, **options)
    return site._replace(mode=site.mode._replace(pull=1 / jnp.where(site.size > 0, site.size, 1)))


def _sliding(pieces: Piecewise, at: Any, scale: Array, chosen: Array) -> Array:
    return pieces.field(at, pulled(pieces, at, scale, chosen, plain=True).mode, plain=True)


def _blended(pieces: Piecewise, at: Any, scale: Array) -> Array:
    site = pulled(pieces, at, scale, plain=True)
    here, beyond = pieces.both(at, site.mode, plain=True)[0]
    share = jnp.clip(0.5 - pieces.gap(at, site.mode, plain=True) * site.mode.pull / _LAYER, 0, 1)
    return jnp.where(share > 0, here + share * (beyond - here), here)


def regularised_system(system: System) -> System:
    """With each jump spread over a thin layer, in which any stiff solver slides. That is exact
    enough to draw. Its further parameter is the scale of the states."""
    return _derived(system, _blended, (), scale=(system.size,))


def sliding_system(system: System) -> System:
    """The sliding field, whose roots include the pseudo-equilibria. Its further parameters are the
    scale of the states, and the switch to slide on, or -1 for the nearest."""
    return _derived(system, _sliding, (), scale=(system.size,), chosen=())
