"""Compile for a CPU without letting LLVM unroll loops.

A kernel is hundreds of short loops over the lanes. Unrolled, they take twice as long to compile,
and with fewer than 64 lanes many are left scalar. XLA's switch for that is an entry in a map, which
JAX's `compiler_options` cannot reach, and `XLA_FLAGS` would change the user's whole process. So the
entry is added to the options in their serialised form, and the client is asked directly.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_compile_options

# The numbers of `executable_build_options`, `debug_options` and `xla_backend_extra_options`, each
# as a protocol buffer's tag of a nested message; and then that of an entry's key.
_PATH = (b"\x1a", b"\x1a", b"\xa2\x1f", b"\x0a")
_SWITCH = b"xla_cpu_disable_loop_unrolling"


def _options(device: Any, hints: dict[str, Any]) -> Any:
    options = get_compile_options(1, 1, np.array([[device]]), hints, backend=device.client)
    entry = _SWITCH
    for tag in reversed(_PATH):
        entry = tag + bytes([len(entry)]) + entry
    return options.ParseFromString(options.SerializeAsString() + entry)  # a repeat is merged in


@contextlib.contextmanager
def embedded_constants() -> Iterator[None]:
    """Keep constant arrays in the program. JAX 0.12 makes arguments of any over a kilobyte, such as
    a tableau, and that program could be neither `Rolled` nor saved. JAX's public switch is for the
    whole process, so this is the one for a thread."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError):
            from jax._src.config import embedded_constants_max_bytes

            stack.enter_context(embedded_constants_max_bytes(2**62))
        yield


@functools.lru_cache(maxsize=1024)
def _described(shape: tuple[int, ...], dtype: np.dtype, device: Any) -> tuple[Any, Any]:
    return jax.core.ShapedArray(shape, dtype), jax.sharding.make_single_device_sharding(device)


@dataclasses.dataclass(frozen=True)
class Rolled:
    """Stands in for a `jax.stages.Compiled` whose arguments are all used."""

    executable: Any
    device: Any
    results: Any
    """The structure of their tree."""

    @classmethod
    def compile(cls, lowered: Any, device: Any, hints: dict[str, Any]) -> "Rolled":
        """It refuses a program in which JAX has made arguments of constant arrays."""
        main = next(x for x in lowered.compiler_ir().body if x.sym_name.value == "main")
        if len(main.arguments) != lowered.in_tree.num_leaves:
            raise ValueError("The program takes arguments that only JAX can supply.")
        code = device.client.compile_and_load(lowered.as_text(), [device], _options(device, hints))
        return cls(code, device, lowered.out_tree)

    @classmethod
    def load(cls, code: bytes, results: Any, device: Any) -> "Rolled":
        return cls(device.client.deserialize_executable(code, [device], None), device, results)

    def serialised(self) -> tuple[bytes, Any]:
        """For `load`."""
        return self.device.client.serialize_executable(self.executable), self.results

    def as_text(self) -> str:
        return str(self.executable.get_hlo_text())

    def placed(self, arrays: list[Any]) -> list[Any]:
        """On the device."""
        from jaxlib.xla_client import batched_device_put  # `jax.device_put` takes far longer

        def put(x: np.ndarray) -> Any:
            kind, sharding = _described(x.shape, x.dtype, self.device)
            return batched_device_put(kind, sharding, [x], [self.device], enable_x64=True)

        return [put(x) if isinstance(x, np.ndarray) else x for x in arrays]

    def __call__(self, tables: list[Any], shared: list[Any]) -> Any:
        return self.results.unflatten(self.executable.execute(self.placed(tables + shared)))
