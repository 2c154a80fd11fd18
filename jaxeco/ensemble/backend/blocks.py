"""Compile a kernel once for a fixed number of lanes, and run any number of members through it."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

from jaxeco.ensemble.backend.cache import cached_kernel, try_out
from jaxeco.ensemble.backend.devices import Layout
from jaxeco.ensemble.backend.elementwise import NotElementwise, as_elementwise, taken_apart
from jaxeco.ensemble.backend.fusion import maps_by_windows
from jaxeco.ensemble.backend.loops import block_by_block, lane_by_lane
from jaxeco.ensemble.backend.packing import Packing, Table
from jaxeco.ensemble.backend.rolled import Rolled, embedded_constants
from jaxeco.system.tracing.program import ELEMENTWISE

# XLA's CPU compiler can turn a whole loop into one function, about three times faster than its
# interpreter of loops, but only if every operation in it is one of these.
_INLINABLE = ELEMENTWISE.union(
    """broadcast_in_dim concatenate cond copy copy_p custom_jvp_call dynamic_slice
    dynamic_update_slice gather iota jit optimization_barrier pad platform_index reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum reshape rev scan slice split squeeze
    stack stop_gradient transpose unstack while xla_metadata_value""".split()  # noqa: SIM905
)
_ONE_CALL = {"xla_cpu_small_call": "true", "inlineable": "false"}
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_CPU_OPTIONS: dict[str, Any] = _WIDE_VECTORS | {
    "xla_cpu_multi_thread_eigen": False,  # so that a small matrix product is written in place
    "xla_disable_hlo_passes": (
        "small-while-loop-hoisting,"  # it would nest a second such call
        "tree_reduction_rewriter,transpose-folding,"  # `any` and a product would not vectorise
        "cpu-parallel-task-assigner"  # an operation shared among threads cannot be part of one
    ),
    "xla_cpu_experimental_ynn_fusion_type": "",  # it would hand long sums to a library, and fail
}
# The older emitters, which `XLA_FLAGS` may ask for, miscompile the windows of `fusion`.
_WINDOW_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": True}
# With loops and branches inside a CUDA graph, the host waits for nothing until a call ends.
_GPU_OPTIONS: dict[str, Any] = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUDNN,CUSTOM_CALL,WHILE,CONDITIONAL",
    "xla_gpu_graph_min_graph_size": 1,
}
# Without this the assembler may spill a few registers, to fit more threads on a multiprocessor.
_ASSEMBLER = {"xla_gpu_ptx_compiler_extra_flags": "--minnctapersm=1"}
_UNROLL = 8
_ROWS_BY_COLUMNS = (((1,), (0,)), ((), ()))
SMALL_PRODUCT = 128
"""The most rows of a matrix whose product with a narrow block can be part of such a function."""
_compiling: dict[Any, threading.Lock] = {}


class Kernel(NamedTuple):
    """`function(static, block, shared, place, log)` gives a block's results, and the log.

    The block is a tuple of trees, and so are the results. Members lie along the last axis of all
    their arrays, and `place (member,)` is the position of each in its call.
    """

    function: Callable[..., Any]
    static: Any
    log: int = 0
    """The length of a flat array that members write to. If zero, the log is None."""
    refills: bool = False
    """It suits `lane_by_lane`."""


class _Signature(NamedTuple):
    """All that compiled code depends on."""

    kernel: Kernel
    layout: Layout
    own: tuple[Packing, ...]
    common: Packing

    def arguments(self, device: Any) -> tuple[Any, ...]:
        sharding = jax.sharding.make_single_device_sharding(device)
        tables = [x for packing in self.own for x in packing.types(self.layout.capacity)]
        types = (tables, self.common.types())
        return tuple([jax.ShapeDtypeStruct(*x, sharding=sharding) for x in own] for own in types)


def _on_cpu(jaxpr: Any) -> Iterator[Any]:
    """Every equation that a CPU would compile, however deeply nested."""
    for eqn in jaxpr.eqns:
        yield eqn
        inner: Any = jex.jaxprs_in_params(eqn.params)
        if platforms := eqn.params.get("branches_platforms"):
            on_cpu = [names is None or "cpu" in names for names in platforms].index(True)
            inner = [eqn.params["branches"][on_cpu].jaxpr]
        for part in inner:
            yield from _on_cpu(part)


def _is_small_product(eqn: Any) -> bool:
    """Of two matrices, neither transposed, for which XLA has tiled code of its own."""
    if eqn.primitive.name != "dot_general" or eqn.params["dimension_numbers"] != _ROWS_BY_COLUMNS:
        return False
    shapes = [x.aval.shape for x in (*eqn.invars, *eqn.outvars)]
    return all(len(x) == 2 and max(x) <= SMALL_PRODUCT for x in shapes) and min(shapes[2]) <= 16


def _inlinable(jaxpr: Any) -> bool:
    return all(x.primitive.name in _INLINABLE or _is_small_product(x) for x in _on_cpu(jaxpr))


def _gains_by_unrolling(jaxpr: Any, lanes: int) -> bool:
    """A reduction within each lane is a loop inside that over the lanes, which vectorises only if
    the inner one is unrolled. A narrow block would lose more than that elsewhere."""
    sizes = (
        (eqn.invars[0].aval.size, eqn.outvars[0].aval.size)
        for eqn in _on_cpu(jaxpr)
        if eqn.primitive.name.startswith("reduce_")
    )
    return lanes >= 32 and any(before > after >= lanes for before, after in sizes)


def _grouped(packings: Sequence[Packing], arrays: Sequence[Any]) -> list[list[Any]]:
    rest = iter(arrays)
    return [[next(rest) for _ in packing.types()] for packing in packings]


def unrolled(signature: _Signature, platform: str) -> int:
    """Turns of a loop for each test of whether any member goes on. On a GPU the test takes three
    kernels, and after an odd number of turns every value would have to be copied back."""
    if platform == "cpu" or not signature.layout.elementwise:
        return 1
    return _UNROLL if signature.kernel.refills else 2


def _traced(signature: _Signature, device: Any) -> tuple[Any, Any, list[Packing]]:
    """The function of a whole call, its trace, and how its results are packed."""
    kernel, layout, own, common = signature
    packings: list[Packing] = []

    def in_block(block: list[Array], packed: list[Array], logs: list[Array]) -> Any:
        (*block, place), shared = block, common.unpack(packed)[1]
        trees = tuple(x.unpack(y) for x, y in zip(own, _grouped(own, block), strict=True))
        results, log = kernel.function(
            kernel.static, trees, shared, place[0], logs[0] if logs else None
        )
        parts = [jax.tree.flatten(result) for result in results]
        packings[:] = [Packing.of(tree, x, common.dtype, members=True) for x, tree in parts]
        tables = (x.pack_block(leaves) for x, (leaves, _) in zip(packings, parts, strict=True))
        return [x for arrays in tables for x in arrays], [log] * len(logs)

    def over_members(each: Callable[..., Any], prepare: Callable[..., Any]) -> Any:
        each = jax.jit(each)  # so that it is traced once, not twice

        @jax.jit
        def call(tables: list[Array], packed: list[Array]) -> Any:
            size, shared = common.unpack(packed)[0], prepare(packed)

            def run(block: list[Array], place: Array, logs: list[Array]) -> Any:
                return each([*block, place[None]], shared, logs)

            logs = [jnp.zeros(kernel.log, common.dtype)] if kernel.log else []
            loop = lane_by_lane if kernel.refills else block_by_block
            # XLA aborts the process if a call compiled whole has an unused argument: use them all.
            used = sum(x[(0,) * x.ndim].astype(float) for x in (*tables, *packed))
            return loop(run, layout, tables, size, logs), used

        return call, call.trace(*signature.arguments(device)), packings[: -kernel.refills or None]

    if layout.elementwise and maps_by_windows(layout.device):
        platform = "cuda" if device.platform == "gpu" else device.platform
        unroll = unrolled(signature, platform)
        with contextlib.suppress(NotElementwise):
            return over_members(
                functools.partial(as_elementwise, in_block, platform, unroll), taken_apart
            )
    return over_members(in_block, list)


@embedded_constants()
def compile_for(
    signature: _Signature, device: Any, name: str = "kernel", **options: Any
) -> tuple[Any, list[Packing]]:
    """A call's machine code, with any further `options` for XLA, and how its results are packed.

    The hints only affect speed, so if a compiler or a driver refuses them they are left out.
    """
    call, traced, packings = _traced(signature, device)
    arguments, attempts = signature.arguments(device), list[tuple[Any, Any]]()
    if device.platform == "gpu":
        attempts = [({}, _GPU_OPTIONS | _ASSEMBLER), ({}, _GPU_OPTIONS)]
    elif device.platform == "cpu" and _inlinable(traced.jaxpr.jaxpr):
        attempts = [(_ONE_CALL, _CPU_OPTIONS)]
    elif device.platform == "cpu" and signature.layout.elementwise:
        attempts = [({}, _WINDOW_OPTIONS)]
    elif device.platform == "cpu":
        attempts = [({}, _WIDE_VECTORS)]

    def lowered(tags: dict[str, str]) -> Any:
        def whole(*arguments: Any) -> Any:
            results = call(*arguments)
            return set_xla_metadata(results, **tags) if tags else results

        whole.__name__ = name
        return jax.jit(whole).lower(*arguments)

    for tags, hints in attempts:
        if tags and not _gains_by_unrolling(traced.jaxpr.jaxpr, signature.layout.lanes):
            with contextlib.suppress(Exception):  # it leans on more of jaxlib than is promised
                try_out(rolled := Rolled.compile(lowered(tags), device, hints | options), arguments)
                return rolled, packings
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            hinted = lowered(tags).compile(hints | options)
            if device.platform != "cpu" and device is signature.layout.device:
                try_out(hinted, arguments)  # a driver refuses only when the code is run
            return hinted, packings
    return lowered({}).compile(options or None), packings


@functools.lru_cache(maxsize=256)
def _compile(signature: _Signature) -> tuple[Any, list[Packing]]:
    key, device = (*signature[:2], repr(signature[2:])), signature.layout.device
    build = functools.partial(compile_for, signature, device)
    return cached_kernel(device, key, signature.common.dtype, signature.arguments(device), build)


class Call:
    """A kernel for `size` members, at most `layout.capacity`, with the tree that they share. Floats
    are cast to `dtype`. It can be made again for members of the same form, at half the overhead."""

    def __init__(self, kernel: Kernel, layout: Layout, dtype: Any, size: int, shared: Any) -> None:
        self.kernel, self.layout, self.size = kernel, layout, size
        constants, tree = jax.tree.flatten((size, shared))
        constants = list(map(np.asarray, constants))
        self.common = Packing.of(tree, constants, jax.dtypes.canonicalize_dtype(dtype), False)
        self.shared, self._ready = self.common.pack_shared(constants), dict[Any, Any]()

    def _prepare(self, own: tuple[Packing, ...]) -> tuple[Any, list[Packing], list[Any]]:
        with _compiling.setdefault((self.kernel.function, *own), threading.Lock()):
            compiled, packings = _compile(_Signature(self.kernel, self.layout, own, self.common))
        shared = compiled.placed(self.shared) if isinstance(compiled, Rolled) else self.shared
        return compiled, packings, shared

    def __call__(self, members: Sequence[Any]) -> tuple[list[Table], Any]:
        """Each of `members` is a tree of NumPy arrays, or a `Table` from an earlier call. The
        results and the log are left on the device."""
        form = (self.common.dtype, self.layout.lanes, self.layout.capacity)
        tables = [x if isinstance(x, Table) else Table.of(x, *form) for x in members]
        if (own := tuple(x.packing for x in tables)) not in self._ready:
            self._ready[own] = self._prepare(own)
        compiled, packings, shared = self._ready[own]
        (results, logs), _ = compiled([x for table in tables for x in table.arrays], shared)
        found = zip(packings, _grouped(packings, results), strict=True)
        return [Table(*pair, self.size) for pair in found], logs[0] if logs else None


def call_blocks(
    kernel: Kernel, layout: Layout, dtype: Any, size: int, members: Sequence[Any], shared: Any
) -> tuple[list[Table], Any]:
    """A `Call` that is made once."""
    return Call(kernel, layout, dtype, size, shared)(members)
