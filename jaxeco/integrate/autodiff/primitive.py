"""The JAX primitive behind `solve`: an operation on members, which are stepped in blocks.

`vmap` only adds members, however deeply it is nested. A linear operation names its own transpose,
which JAX could not derive from a loop of unknown length.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from jaxeco.integrate.state import HANDOVER, Tier


class Plan(NamedTuple):
    """How a block is run."""

    lanes: int
    mapped: tuple[bool, ...]
    """Which arguments have members along a last axis. The others are shared."""
    tiers: tuple[Tier, ...]
    """Those that are compiled. A member that needs another ends with the status `HANDOVER`."""


class Operation(abc.ABC):
    """It is hashable, as the key of compiled code."""

    @property
    def linear(self) -> int:
        """In how many of its last arguments it is linear."""
        return 0

    @abc.abstractmethod
    def shapes(self, shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
        """Of one member's results, from those of its arguments."""

    @abc.abstractmethod
    def lanes(self, platform: str, shapes: Sequence[tuple[int, ...]]) -> int:
        """The most members in a block."""

    @abc.abstractmethod
    def run(self, plan: Plan, *arguments: Array) -> tuple[list[Array], Array]:
        """A block's results `(member, ...)`, and its statuses."""

    def transposed(self) -> "Operation":
        raise ValueError(
            "Reverse mode cannot be applied to a derivative of `solve`. Use jax.hessian, or put "
            "jax.jacfwd or jax.jvp on the outside."
        )


@dataclasses.dataclass(frozen=True)
class _Differentiated(Operation):
    """The changes in an operation's results with those in some of its arguments, which come last.
    JAX differentiates through the steps, whose sizes are held fixed."""

    inner: Operation
    changed: tuple[int, ...]

    def shapes(self, shapes: Sequence[tuple[int, ...]]) -> list[tuple[int, ...]]:
        return self.inner.shapes(shapes[: -len(self.changed)])

    def lanes(self, platform: str, shapes: Sequence[tuple[int, ...]]) -> int:
        return self.inner.lanes(platform, shapes[: -len(self.changed)])

    def run(self, plan: Plan, *arguments: Array) -> tuple[list[Array], Array]:
        count = len(arguments) - len(self.changed)
        given, mapped = list(arguments), list(plan.mapped)
        for pair in enumerate(self.changed, count):  # a value and its change must be alike
            for i in pair if any(mapped[j] for j in pair) else ():
                given[i], mapped[i] = in_lanes(given[i], mapped[i], plan.lanes), True

        def run(*values: Array) -> tuple[list[Array], Array]:
            own = dict(zip(self.changed, values, strict=True))
            inner = plan._replace(mapped=tuple(mapped[:count]))
            return self.inner.run(inner, *(own.get(i, x) for i, x in enumerate(given[:count])))

        values = [given[i] for i in self.changed]
        results, changes, status = jax.jvp(run, values, given[count:], has_aux=True)
        return [
            jnp.where(jnp.isnan(x), x, dx) for x, dx in zip(results, changes, strict=True)
        ], status


def in_lanes(x: Array, mapped: bool, lanes: int) -> Array:
    """An argument with members along its last axis, even if they share it."""
    return x if mapped else jnp.broadcast_to(x[..., None], (*x.shape, lanes))


class _Call(NamedTuple):
    """Mapped arguments, and all results, have its `members` along their first axis. The statuses
    are the last result."""

    operation: Operation
    members: int
    mapped: tuple[bool, ...]
    tiers: tuple[Tier, ...] = tuple(Tier)

    def bind(self, *arguments: Any) -> list[Array]:
        """Not `__call__`: JAX 0.12 refers weakly to callable parameters, which a tuple forbids."""
        return _members_p.bind(*arguments, call=self)

    def shapes(self, arguments: Sequence[Any]) -> list[tuple[int, ...]]:
        """Of one member's arguments."""
        return [x.shape[mapped:] for x, mapped in zip(arguments, self.mapped, strict=True)]


def apply(operation: Operation, *arguments: Array) -> list[Array]:
    """The results for one member, and last its status. The first argument sets their type."""
    return [x[0] for x in _Call(operation, 1, (False,) * len(arguments)).bind(*arguments)]


def _types(*arguments: Any, call: _Call) -> list[Any]:
    shapes = [*call.operation.shapes(call.shapes(arguments)), ()]
    return [jax.core.ShapedArray((call.members, *x), arguments[0].dtype) for x in shapes]


def _lanes(members: Any, most: int) -> int:
    """As even as the fewest blocks can be, in whole vectors."""
    if jax.export.is_symbolic_dim(members):
        return 1
    return min(members, most, -(-members // (8 * -(-members // most))) * 8)


def _in_blocks(platform: str, *arguments: Array, call: _Call) -> list[Array]:
    """The last block may overlap the one before it."""
    empty = [jnp.zeros(x.shape, x.dtype) for x in _types(*arguments, call=call)]
    if call.members == 0:
        return empty
    lanes = _lanes(call.members, call.operation.lanes(platform, call.shapes(arguments)))

    def block(number: Any) -> list[Array]:
        own = [
            jnp.moveaxis(lax.dynamic_slice_in_dim(x, number * lanes, lanes), 0, -1) if mapped else x
            for x, mapped in zip(arguments, call.mapped, strict=True)
        ]
        results, status = call.operation.run(Plan(lanes, call.mapped, call.tiers), *own)
        return [*results, status.astype(arguments[0].dtype)]

    def turn(number: Array, wholes: list[Array]) -> list[Array]:
        pairs = zip(wholes, block(number), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, number * lanes, 0) for pair in pairs]

    return (
        block(0)
        if lanes == call.members
        else lax.fori_loop(0, -(-call.members // lanes), turn, empty)
    )


@functools.partial(jax.jit, static_argnums=0)
def _compiled(call: _Call, *arguments: Array) -> list[Array]:
    return call.bind(*arguments)


def _eagerly(*arguments: Array, call: _Call) -> list[Array]:
    """Outside `jit`, the slower tiers need not be compiled until a member asks for them."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        results = _compiled(call._replace(tiers=(Tier.FAST,)), *arguments)
        return _compiled(call, *arguments) if (results[-1] == HANDOVER).any() else results


def _batched(axis: Any, arguments: Sequence[Array], dims: Sequence[Any], *, call: _Call) -> Any:
    if all(dim is None for dim in dims):
        return (results := call.bind(*arguments)), [None] * len(results)

    def merged(x: Array, dim: int | None, mapped: bool) -> Array:
        x = x[None] if dim is None else jnp.moveaxis(x, dim, 0)
        x = x if mapped else x[:, None]
        x = jnp.broadcast_to(x, (axis.size, call.members, *x.shape[2:]))
        return x.reshape(axis.size * call.members, *x.shape[2:])

    mapped = tuple(old or dim is not None for old, dim in zip(call.mapped, dims, strict=True))
    given = zip(arguments, dims, call.mapped, strict=True)
    results = call._replace(members=axis.size * call.members, mapped=mapped).bind(
        *(merged(*x) if new else x[0] for x, new in zip(given, mapped, strict=True))
    )
    return [x.reshape(axis.size, call.members, *x.shape[1:]) for x in results], [0] * len(results)


def _jvp(arguments: Sequence[Array], changes: Sequence[Any], *, call: _Call) -> Any:
    """The part from linear arguments is the operation itself, so it keeps its error control."""
    fixed, moved = len(arguments) - call.operation.linear, [type(x) is not ad.Zero for x in changes]
    (*results, status), parts = call.bind(*arguments), []
    if changed := tuple(i for i in range(fixed) if moved[i]):
        mapped = call.mapped + tuple(call.mapped[i] for i in changed)
        outer = call._replace(operation=_Differentiated(call.operation, changed), mapped=mapped)
        parts.append(outer.bind(*arguments, *(changes[i] for i in changed))[:-1])
    if any(moved[fixed:]):
        parts.append(
            call.bind(*arguments[:fixed], *map(ad.instantiate_zeros, changes[fixed:]))[:-1]
        )
    totals = [functools.reduce(jnp.add, terms) for terms in zip(*parts, strict=True)]
    return [*results, status], [*totals, ad.Zero(jax.typeof(status).to_tangent_aval())]


def _transpose(cotangents: Sequence[Any], *arguments: Any, call: _Call) -> list[Any]:
    fixed, operation = len(arguments) - call.operation.linear, call.operation.transposed()
    weights = [ad.instantiate_zeros(x) for x in cotangents[:-1]]
    back = call._replace(operation=operation, mapped=call.mapped[:fixed] + (True,) * len(weights))
    found = zip(
        back.bind(*arguments[:fixed], *weights),
        arguments[fixed:],
        call.mapped[fixed:],
        strict=False,
    )
    return [None] * fixed + [
        (x if mapped else x.sum(0)) if ad.is_undefined_primal(given) else None
        for x, given, mapped in found
    ]


_members_p = jex.Primitive("jaxeco_solve")
_members_p.multiple_results = True
_members_p.def_impl(_eagerly)
_members_p.def_abstract_eval(_types)
batching.fancy_primitive_batchers[_members_p] = _batched
ad.primitive_jvps[_members_p] = _jvp
ad.primitive_transposes[_members_p] = _transpose
mlir.register_lowering(_members_p, mlir.lower_fun(functools.partial(_in_blocks, "gpu")))
mlir.register_lowering(_members_p, mlir.lower_fun(functools.partial(_in_blocks, "cpu")), "cpu")
