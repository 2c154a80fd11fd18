"""Which devices a job runs on, and how members are laid out for them."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Iterator
from typing import Any

import jax

from jaxeco._messages import unknown
from jaxeco.ensemble.backend.job import cores

_KINDS = ("cpu", "gpu", "tpu")
_NARROWER = 8  # each width of an accelerator's block over the next
_WORTH_AN_ACCELERATOR = 4096  # members; fewer fill too little of one to repay compiling for it
_ELEMENTWISE_UP_TO = 8  # states
_MATRIX_ENTRIES = {False: 2**21, True: 2**25}  # in a call, on a CPU and on an accelerator


def _chosen_in_jax() -> tuple[Any, ...]:
    """The devices that `jax.default_device` names, if any."""
    default = jax.default_device.value
    if isinstance(default, str):
        return tuple(jax.local_devices(backend=default))
    return () if default is None else (default,)


def host_devices() -> tuple[Any, ...]:
    """The CPU's, unless JAX has been told to leave it out."""
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return tuple(jax.local_devices())


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Keep small serial work on the CPU, unless `jax.default_device` asks for something else."""
    with jax.default_device((_chosen_in_jax() or host_devices())[0]):
        yield


def check_device(device: str | None) -> None:
    if device is not None and device not in _KINDS:
        raise ValueError(unknown("device", device, _KINDS))


def choose_devices(device: str | None, members: int) -> tuple[Any, ...]:
    """All local devices of a kind. By default: those that JAX was told to use; or else the CPU for
    a few members, and JAX's first choice for many."""
    check_device(device)
    if device is None:
        few = members < _WORTH_AN_ACCELERATOR
        return _chosen_in_jax() or (host_devices() if few else tuple(jax.local_devices()))
    try:
        return tuple(jax.local_devices(backend=device))
    except RuntimeError:
        raise ValueError(
            f"JAX finds no {device.upper()} here, only {jax.default_backend().upper()}. Leave out "
            "`device` (--device), or for an NVIDIA card install jaxeco's extra `cuda`. "
            "`jaxeco doctor` says what is missing."
        ) from None


@dataclasses.dataclass(frozen=True)
class Layout:
    """How members are laid out for a device."""

    device: Any
    wide: bool
    """One large block whose lanes are refilled, as suits an accelerator, and not many small."""
    lanes: int
    """Members in a block. They step together, each with its own step size."""
    blocks: int
    """The most members for each lane in one call."""
    elementwise: bool = False
    """Whether kernels get one vector for each state, if they can."""

    @property
    def capacity(self) -> int:
        """The most members in one call."""
        return self.lanes * self.blocks

    @classmethod
    def choose(cls, states: int, device: Any, lanes: int | None) -> "Layout":
        """For a whole job. `JAXECO_LAYOUT=wide` gives a CPU the layout of an accelerator."""
        if device.platform == "cpu" and os.environ.get("JAXECO_LAYOUT") != "wide":
            return cls.narrow(states, device, lanes)
        lanes = lanes or min(max(1024, 2**19 // 2 ** states.bit_length()), 2**16)
        return cls(device, True, lanes, 4, states <= _ELEMENTWISE_UP_TO)

    @classmethod
    def narrow(cls, states: int, device: Any, lanes: int | None = None) -> "Layout":
        """Blocks that fit a CPU's first-level cache."""
        lanes = lanes or (64 if states <= 3 else 32 if states <= 256 else 8)
        blocks = max(1, min(16384, 65536 // states**2 + 256) // lanes)
        return cls(device, False, lanes, blocks)

    def threads(self, devices: int) -> int:
        """One for each accelerator, or for each core."""
        return devices if self.wide else max(cores(), devices)

    @property
    def least(self) -> int:
        """The fewest members that are worth a thread of their own."""
        return max(1, self.lanes // _NARROWER**2) if self.wide else self.lanes

    def lighter(self, lanes: int, share: int) -> "Layout":
        """For a costlier kernel on a CPU: at most `lanes`, and a `share` of the members a call."""
        if self.wide:
            return self
        lanes, most = min(lanes, self.lanes), min(self.capacity, 8192) // share
        return dataclasses.replace(self, lanes=lanes, blocks=max(4, most // lanes))

    def finer(self, lanes: int) -> "Layout":
        """On a CPU, the same members in blocks of at most `lanes`, so that fewer of them wait."""
        lanes = self.lanes if self.wide else math.gcd(lanes, self.lanes)
        return dataclasses.replace(self, lanes=lanes, blocks=self.capacity // lanes)

    def for_matrices(self, states: int) -> "Layout":
        """With few enough members that each may have a matrix over the states."""
        most = max(1, _MATRIX_ENTRIES[self.wide] // states**2)
        if self.capacity <= most:
            return self
        lanes = min(self.lanes, 2 ** (most.bit_length() - 1))
        return dataclasses.replace(self, lanes=lanes, blocks=min(self.blocks, most // lanes))

    def for_size(self, members: int) -> "Layout":
        """A wide block shrinks with the members that are left, through at most three widths."""
        if not self.wide or members > self.lanes:
            return self
        lanes = self.lanes
        for _ in range(2):
            lanes //= _NARROWER if members * _NARROWER <= lanes else 1
        return dataclasses.replace(self, lanes=lanes, blocks=1)
