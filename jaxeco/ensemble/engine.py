"""The block engine: the kernel calls that move members on the host forward in time."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxeco.ensemble.backend.blocks import call_blocks
from jaxeco.ensemble.backend.devices import Layout, choose_devices
from jaxeco.ensemble.backend.job import Job
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.members import Members, joined, put, take, view
from jaxeco.integrate.field import Configuration, VectorField
from jaxeco.integrate.starts import absolute_units, check_totals, start_sizes
from jaxeco.integrate.state import HANDOVER, SolverState, Tier, Tolerances
from jaxeco.integrate.status import Status
from jaxeco.integrate.stiffness import DETECT_EVERY, choose_tier
from jaxeco.system import System, check_count, check_range

_CHECKED = 256  # starts, against any declared totals
_OK = Status.OK.value  # NumPy would widen a whole array to compare it with the enum


class RunOptions(NamedTuple):
    """How members are stepped, as the caller gave it. `simulate` documents each."""

    rtol: Any = None
    atol: Any = None
    dtype: Any = None
    block_size: int | None = None
    progress: bool | None = None
    device: str | None = None
    threads: int | None = None


def check_dtype(dtype: Any) -> np.dtype:
    """float32 or float64; None is the widest that JAX allows."""
    widest = jnp.result_type(float)
    if dtype is None:
        return widest
    if not any(np.dtype(name) == dtype for name in ("float32", "float64")):
        raise ValueError(f'dtype must be "float32" or "float64", not {dtype!r}.')
    if np.dtype(dtype).itemsize > widest.itemsize:
        raise ValueError("float64 needs JAX's 64-bit mode, which is off. Set JAX_ENABLE_X64=1.")
    return np.dtype(dtype)


class Recording(Protocol):
    """The host's side of an observer: its kernel, and the records that it keeps between calls."""

    interval: int
    """A power of two. Members pause at its multiples, so that none depends on its neighbours."""

    def waiting(self) -> np.ndarray:
        """`(member,)`: who must go on."""

    def call(
        self, engine: "Engine", tier: Tier, some: Members, index: Any, pause: np.ndarray
    ) -> SolverState:
        """Step `some` members, those at `index`, in one call and until `pause` steps at most."""


def _tier_kernel(config: Configuration, block: Any, shared: Any, *_: Any) -> Any:
    (state, varied, _), (params, tolerances, _) = block, shared
    return choose_tier(VectorField.of_block(config, params, varied), tolerances, state), None


@dataclasses.dataclass(frozen=True)
class Engine:
    """One system under one error control. Each of the job's threads keeps to one device."""

    config: Configuration
    params: list[Any]
    tolerances: Tolerances
    dtype: np.dtype
    layout: Layout
    job: Job
    devices: tuple[Any, ...]
    sizes: np.ndarray
    """`(state,)`: the scale of each state, as far as the starts show it."""

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, title: str, grid: Grid, options: RunOptions, span: tuple[float, float]
    ) -> Iterator["Engine"]:
        """An engine for the members of `grid`, over a `span` of time whose end may be infinite."""
        model, dtype, lanes = grid.model, check_dtype(options.dtype), options.block_size
        tolerances = Tolerances.checked(options.rtol, options.atol, *span, dtype)
        check_range({**model.states, **model.params, **grid.vary, **grid.samples}, dtype)
        lanes = None if lanes is None else check_count("block_size", lanes)
        layout = Layout.choose(grid.system, devices := choose_devices(options.device), lanes)
        config, params = Configuration(grid.system, grid.varied), list(model.params.values())
        y0, varied = grid.members(scattered(_CHECKED, grid.size))
        check_totals(
            grid.system,
            grid.varied,
            span[0],
            y0,
            VectorField.of_block(config, params, varied).params,
        )
        # The model's own start comes first, so that no member's result depends on the others.
        own = np.array([model.states[k] or abs(y0[i]).max() for i, k in enumerate(model.states)])
        sizes = start_sizes(grid.system, span[0], own, params)
        tolerances = tolerances._replace(unit=absolute_units(grid.system, own, sizes, options.atol))
        with Job(title, grid.size, options.threads or layout.threads, options.progress) as job:
            yield cls(config, params, tolerances, dtype, layout, job, devices, sizes)

    @property
    def system(self) -> System:
        return self.config.system

    def for_system(self, system: System) -> "Engine":
        """The same engine for a system with the same names."""
        return dataclasses.replace(self, config=dataclasses.replace(self.config, system=system))

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records about the engine."""
        return {
            "rtol": float(self.tolerances.rtol),
            "atol": float(self.tolerances.atol),
            "dtype": self.dtype.name,
            "device": self.layout.device.platform,
        }

    def layout_for(self, tier: Tier, members: int | None = None) -> Layout:
        """Slower tiers take fewer members at a time, so that no call runs for long."""
        layout = self.layout if members is None else self.layout.for_size(members)
        if place := self.job.worker_number % len(self.devices):
            layout = dataclasses.replace(layout, device=self.devices[place])
        if tier == Tier.FAST:
            return layout
        costly = self.system.size > 8 and (tier == Tier.STIFF or not self.config.per_capita)
        return layout.lighter(8 if costly else 32, 8**tier)

    def partition(self, members: int, most: int | None = None) -> list[np.ndarray]:
        """`range(members)` in batches for the threads, of at `most` one call. Neighbours cost
        about the same, so a batch takes its blocks from all over."""
        run, most = math.gcd(self.layout.lanes, 64), most or self.layout.capacity
        count = len(list(self.job.batches(members, most, self.layout.lanes)))
        batches = (
            (np.arange(number * run, members, count * run)[:, None] + np.arange(run)).ravel()
            for number in range(count)
        )
        return [batch[batch < members] for batch in batches]

    def call(
        self, kernel: Callable[..., Any], tier: Tier, members: Members, own: Any, shared: Any = None
    ) -> tuple[Any, Any]:
        """One kernel call. It gets `(state, varied, own)` and `(params, tolerances, shared)`."""
        self.job.check()
        # A time rounded to float32 could fall back to before a pulse that has been applied.
        single = tier == Tier.FAST and not self.system.schedule
        return call_blocks(
            kernel,
            dataclasses.replace(self.config, tier=tier),
            self.layout_for(tier, members.size),
            self.dtype if single else jnp.result_type(float),
            (members.state, members.varied, own),
            (self.params, self.tolerances.as_floats(), shared),
        )

    def evaluate(self, kernel: Any, members: Any, shared: Any, static: Any = None) -> Any:
        """A kernel that does no stepping, in float64, on any number of members."""
        size, most, found = jax.tree.leaves(members)[0].shape[-1], self.layout.capacity, []
        for start in range(0, max(size, 1), most):
            self.job.check()
            batch = jax.tree.map(lambda x, i=start: x[..., i : i + most], members)
            layout = self.layout_for(Tier.FAST, min(most, size - start))
            found.append(
                call_blocks(kernel, static or self.config, layout, float, batch, shared)[0]
            )
        return joined(found)

    def drive(self, members: Members, recording: Recording, step_limit: Any) -> None:
        """Advance `members` in place, each in its own tier, until the recording is done with them,
        or they fail or reach their `step_limit`."""
        state, step_limit = members.state, np.broadcast_to(step_limit, members.size)
        while (
            live := (state.status == _OK) & recording.waiting() & (state.steps < step_limit)
        ).any():
            for tier, index in self._by_tier(members, live):
                # A run of neighbours is moved where it lies, without a copy.
                in_place = index[-1] - index[0] < len(index)
                chosen: Any = slice(index[0], index[-1] + 1) if in_place else index
                some = view(members, chosen) if in_place else take(members, index)
                pause = np.minimum(
                    (some.state.steps | recording.interval - 1) + 1, step_limit[chosen]
                )
                self._absorb(tier, some, recording.call(self, tier, some, chosen, pause))
                if not in_place:
                    put(members, index, some)

    def _by_tier(self, members: Members, chosen: np.ndarray) -> Iterator[tuple[Tier, np.ndarray]]:
        """The `chosen` members' positions, in groups that one call can take."""
        tiers = list(Tier)[: members.tier.max(initial=0) + 1]
        masks = [chosen & (members.tier == tier.value) for tier in tiers]
        for tier, mask in zip(tiers, masks, strict=True):
            index, most = np.flatnonzero(mask), self.layout_for(tier).capacity
            for start in range(0, len(index), most):
                yield tier, index[start : start + most]

    def _absorb(self, tier: Tier, members: Members, moved: SolverState) -> None:
        """Take in a kernel's result, and pass on the members that need another tier."""
        state = members.state
        due = (moved.steps > state.steps) & (moved.steps & (DETECT_EVERY - 1) == 0)
        put(state, slice(None), moved)
        if (handed := state.status == HANDOVER).any():
            members.tier[handed], state.status[handed] = Tier.CAREFUL, Status.OK
        due &= ~handed & (state.status == _OK)
        if due.any():
            slow = take(members._replace(state=state._replace(tangent=None)), due)
            members.tier[due] = self.call(_tier_kernel, tier, slow, None)[0]
