"""What XLA's GPU compiler makes of a kernel for an A100. It needs no card, and runs nothing."""

import dataclasses
import functools
import re
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jax.experimental import topologies

from jaxeco.ensemble.backend import blocks

# Without the versions of the driver and the runtime, XLA keeps loops out of CUDA graphs.
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "cuda_compute_capability": "{major: 8}",
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 2039040000000,
    "l2_cache_size": 41943040,
    "device_memory_size": 85100068864,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "driver_version": '"12.9.0"',
    "runtime_version": '"12.9.0"',
}
_REST = """platform_name: "CUDA" device_description_str: "A100"
dnn_version_info {major: 9 minor: 8} runtime_version {major: 12 minor: 9}"""


@functools.cache
def card() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = f"gpu_device_info {{{fields}}} {_REST}"
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices[0]


@dataclasses.dataclass
class Thunk:
    """XLA's word for a launch, a copy, a library call, a loop or a CUDA graph."""

    kind: str
    name: str = ""
    inside: list["Thunk"] = dataclasses.field(default_factory=list)
    """A loop has its test here, and then its body."""
    test: int = 0
    """How many of those are the test."""

    @classmethod
    def parse(cls, text: str) -> "Thunk":
        """The whole call, from XLA's listing."""
        open_thunks = [(-1, cls("Sequential"))]
        for line in text.splitlines():
            depth = len(line) - len(line.lstrip())
            if found := re.match(r"\s*\d+: k(\w+)\s*(?:\[.*?\]\s*)?(\S*)", line):
                while open_thunks[-1][0] >= depth:
                    open_thunks.pop()
                open_thunks[-1][1].inside.append(thunk := cls(*found.groups()))
                open_thunks.append((depth, thunk))
            elif line.strip() == "body:":
                loop = next(x for _, x in open_thunks[::-1] if x.kind == "While" and not x.test)
                loop.test = len(loop.inside)
        return open_thunks[0][1]

    def every(self) -> Iterator["Thunk"]:
        yield self
        for thunk in self.inside:
            yield from thunk.every()

    @property
    def launches(self) -> int:
        """In one pass through it. A loop or a branch takes one more, to set its condition."""
        own = self.kind not in ("CommandBuffer", "Sequential")
        return own + sum(x.launches for x in self.inside)

    @property
    def loop(self) -> "Thunk":
        """The outermost one in it that launches the most."""
        loops = (x for thunk in self.inside for x in thunk.every() if x.kind == "While")
        return max(loops, key=lambda x: x.launches)

    @property
    def waits(self) -> int:
        """Loops and branches that are outside any CUDA graph, for which the host must wait."""
        own = self.kind in ("While", "Conditional")
        return 0 if self.kind == "CommandBuffer" else own + sum(x.waits for x in self.inside)


class Compiled(NamedTuple):
    call: Thunk
    libraries: list[str]
    """Library calls and host callbacks."""
    spills: dict[str, int]
    """Bytes, for each kernel."""


def _spills(ptx: Path, flags: list[str]) -> dict[str, int]:
    ptxas = Path(sysconfig.get_path("purelib"), "nvidia/cuda_nvcc/bin/ptxas")
    command = [ptxas, "-v", "-arch=sm_80", *flags, ptx, "-o", ptx.with_suffix(".cubin")]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    sizes = dict(re.findall(r"properties for (\S+)\n.*?(\d+) bytes spill stores", report))
    kernels = re.findall(r"\.entry (\w+)", ptx.read_text())
    # What XLA did not inline is reported by itself, and counts for every kernel in its file.
    called = sum(int(size) for name, size in sizes.items() if name not in kernels)
    return {name: int(sizes[name]) + called for name in kernels}


def compiled(signature: Any, registers: bool = True) -> Compiled:
    """As jaxeco would compile it there."""
    with tempfile.TemporaryDirectory() as folder:
        text = blocks.compile_for(signature, card(), xla_dump_to=folder)[0].as_text()
        (listing,) = Path(folder).glob("*after_thunk_passes.txt")
        (options,) = Path(folder).glob("*.debug_options")
        flags = re.findall(r'ptx_compiler_extra_flags: "(.*)"', options.read_text())
        files = [x for x in Path(folder).glob("*.ptx") if registers and ".entry" in x.read_text()]
        return Compiled(
            Thunk.parse(listing.read_text()),
            sorted({*re.findall(r'custom_call_target="(.*?)"', text)} - {"AllocateBuffer"}),
            {k: x for file in files for k, x in _spills(file, flags).items()},
        )
