"""Compile a kernel once for a fixed number of lanes, and run any number of members through it."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxeco.ensemble.backend.cache import cached_kernel
from jaxeco.ensemble.backend.devices import Layout
from jaxeco.ensemble.backend.packing import Packing

# XLA's CPU compiler can turn a whole loop into one function, about three times faster than its
# interpreter of loops, but only if every operation in it is one of these.
_INLINABLE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp concatenate cond convert_element_type copy copy_p cos cosh
    custom_jvp_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg
    not optimization_barrier or pad platform_index pow reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt scan select_n shift_right_logical sign sin
    sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while
    xor""".split()  # noqa: SIM905
)
_ONE_CALL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "small-while-loop-hoisting",  # it would nest a second such call
    "xla_cpu_experimental_ynn_fusion_type": "",  # it would hand long sums to a library, and fail
}
_compiling: dict[Any, threading.Lock] = {}


def _inlinable(jaxpr: Any) -> bool:
    return all(
        eqn.primitive.name in _INLINABLE and all(map(_inlinable, jex.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _traced(
    kernel: Callable[..., Any], static: Any, layout: Layout, own: Packing, common: Packing
) -> tuple[Any, Any, Packing]:
    """The loop of a kernel over the blocks of a call, its trace, and how its results are packed."""
    lanes, packings = layout.lanes, []
    run = jax.jit(functools.partial(kernel, static))  # so that it is traced once, not twice

    @jax.jit
    def over_blocks(members: list[Array], packed: list[Array]) -> Any:
        count, shared = common.unpack(packed)

        def one_block(i: Array, log: Any) -> Any:
            block = own.unpack([lax.dynamic_slice_in_dim(x, i * lanes, lanes, 1) for x in members])
            result, log = run(block, shared, i, log)
            leaves, tree = jax.tree.flatten(result)
            packings.append(Packing.of(tree, leaves, own.dtype, members=True))
            return packings[-1].pack_block(leaves), log

        def step(i: Array, carry: Any) -> Any:
            result, log = one_block(i, carry[1])
            pairs = zip(carry[0], result, strict=True)
            return [lax.dynamic_update_slice_in_dim(*pair, i * lanes, 1) for pair in pairs], log

        log = getattr(kernel, "new_log", lambda *_: None)(layout, own.unpack(members))
        jax.eval_shape(one_block, count, log)
        empty = [jnp.zeros(*kind) for kind in packings[-1].types(layout.capacity)]
        # XLA aborts the process if a call compiled whole has an unused argument: use them all.
        used = sum(x[(0,) * x.ndim].astype(float) for x in (*members, *packed))
        return lax.fori_loop(np.int32(0), count, step, (empty, log)), used

    return over_blocks, over_blocks.trace(*_arguments(layout, own, common)), packings[-1]


def _arguments(layout: Layout, own: Packing, common: Packing) -> tuple[Any, ...]:
    sharding = jax.device_put(np.zeros(()), layout.device).sharding
    types = (own.types(layout.capacity), common.types())
    return tuple([jax.ShapeDtypeStruct(*x, sharding=sharding) for x in pair] for pair in types)


@functools.lru_cache(maxsize=256)
def _compile(
    kernel: Callable[..., Any], static: Any, layout: Layout, own: Packing, common: Packing
) -> tuple[Any, Packing]:
    arguments = _arguments(layout, own, common)

    def build(name: str) -> tuple[Any, Packing]:
        over_blocks, traced, packing = _traced(kernel, static, layout, own, common)

        def compiled(tags: dict[str, str], options: dict[str, Any] | None) -> Any:
            def whole(*arguments: Any) -> Any:
                results = over_blocks(*arguments)
                return set_xla_metadata(results, **tags) if tags else results

            whole.__name__ = name
            return jax.jit(whole).lower(*arguments).compile(options)

        if not layout.wide and _inlinable(traced.jaxpr.jaxpr):
            # Another XLA may refuse these hints; they only affect speed.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return compiled(_ONE_CALL, _CPU_OPTIONS), packing
        return compiled({}, None), packing

    key = (kernel.__module__, kernel.__qualname__, static, layout, repr((own, common)))
    return cached_kernel(layout.device, key, arguments, build)


def call_blocks(
    kernel: Callable[..., Any], static: Any, layout: Layout, dtype: Any, members: Any, shared: Any
) -> tuple[Any, Any]:
    """Run up to `layout.capacity` members through a kernel, a block at a time.

    `kernel(static, block, shared, block_number, log)` returns the block's results and the log.
    Members lie along the last axis of every array in `members` and in the results. The log is
    None unless the kernel has a `new_log(layout, members)`. Floats are cast to `dtype`.
    """
    leaves, tree = jax.tree.flatten(members)
    size, dtype = leaves[0].shape[-1], jax.dtypes.canonicalize_dtype(dtype)
    count, own = -(-size // layout.lanes), Packing.of(tree, leaves, dtype, members=True)
    constants, tree = jax.tree.flatten((count, shared))
    constants = list(map(np.asarray, constants))
    common = Packing.of(tree, constants, dtype, members=False)
    with _compiling.setdefault((kernel, getattr(static, "tier", None)), threading.Lock()):
        compiled, packing = _compile(kernel, static, layout, own, common)
    packed = own.pack_members(leaves, count * layout.lanes, layout.capacity)
    (results, log), _ = compiled(packed, common.pack_shared(constants))
    results = packing.unpack([np.asarray(x)[:, :size] for x in results])
    return results, None if log is None else np.asarray(log)
