"""Which devices a job runs on, and how members are laid out for them."""

import dataclasses
import os
from typing import Any

import jax

from jaxeco._messages import unknown
from jaxeco.ensemble.backend.job import cores
from jaxeco.system import System

_KINDS = ("cpu", "gpu", "tpu")
_NARROWER = 8  # each width of an accelerator's block over the next


def choose_devices(device: str | None) -> tuple[Any, ...]:
    """All local devices of a kind. By default: the one JAX was told to use, or all of its kind."""
    if device is None:
        default = jax.default_device.value
        if default is None or isinstance(default, str):
            return tuple(jax.local_devices(backend=default))
        return (default,)
    if device not in _KINDS:
        raise ValueError(unknown("device", device, _KINDS))
    try:
        return tuple(jax.local_devices(backend=device))
    except RuntimeError:
        raise ValueError(
            f"JAX finds no {device.upper()} here, only {jax.default_backend().upper()}. Leave out "
            "`device` (--device), or for an NVIDIA card install jaxeco's extra `cuda`."
        ) from None


@dataclasses.dataclass(frozen=True)
class Layout:
    """How members are laid out for a device."""

    device: Any
    wide: bool
    """One large block for each call, as suits an accelerator, and not many small ones."""
    lanes: int
    """Members in a block. They step together, each with its own step size."""
    blocks: int
    """The most blocks in one call."""
    slots: int
    """The most outputs, over all blocks, in one call."""
    threads: int

    @property
    def capacity(self) -> int:
        """The most members in one call."""
        return self.lanes * self.blocks

    @classmethod
    def choose(cls, system: System, devices: tuple[Any, ...], lanes: int | None) -> "Layout":
        """Blocks that fit a CPU's first-level cache, or one that fills an accelerator."""
        n, count = system.size, len(devices)
        wide = devices[0].platform != "cpu" or os.environ.get("JAXECO_LAYOUT") == "wide"
        if wide:
            lanes = lanes or max(1024, 2**18 // 2 ** n.bit_length())
            blocks, threads, numbers = 1, count, 2**23
        else:
            lanes = lanes or (64 if n <= 3 else 32)
            blocks = max(1, min(16384, 65536 // n**2 + 256) // lanes)
            threads, numbers = max(cores(), count), 2**16
        return cls(
            devices[0], wide, lanes, blocks, max(blocks, 16, numbers // (n * lanes)), threads
        )

    def lighter(self, lanes: int, share: int) -> "Layout":
        """For a costlier kernel on a CPU: at most `lanes`, and a `share` of the members a call."""
        if self.wide:
            return self
        lanes, most = min(lanes, self.lanes), min(self.capacity, 8192) // share
        return dataclasses.replace(self, lanes=lanes, blocks=max(4, most // lanes))

    def for_size(self, members: int) -> "Layout":
        """A wide block shrinks with the members that are left, through at most three widths."""
        lanes = self.lanes
        for _ in range(2 * self.wide):
            lanes //= _NARROWER if members * _NARROWER <= lanes else 1
        return self if lanes == self.lanes else dataclasses.replace(self, lanes=lanes)
