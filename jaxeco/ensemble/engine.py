"""The block engine: the kernel calls that move members on the host forward in time."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxeco._sequences import GOLDEN
from jaxeco.ensemble import kernels
from jaxeco.ensemble.backend.blocks import SMALL_PRODUCT, Call, Kernel, call_blocks
from jaxeco.ensemble.backend.devices import Layout, choose_devices, host_devices, on_host
from jaxeco.ensemble.backend.job import Job
from jaxeco.ensemble.backend.packing import Table
from jaxeco.ensemble.backend.seats import seat_of
from jaxeco.ensemble.grid import Grid, scattered
from jaxeco.ensemble.members import Members, joined, put, take, view
from jaxeco.ensemble.starts import Starts
from jaxeco.integrate.driver import Run, is_active
from jaxeco.integrate.field import Configuration, VectorField, is_eventful
from jaxeco.integrate.starts import absolute_units, check_totals, start_sizes
from jaxeco.integrate.state import HANDOVER, SolverState, Tier, Tolerances, initial_state
from jaxeco.integrate.status import Status
from jaxeco.integrate.stiffness import DETECT_EVERY, next_review
from jaxeco.system import System, check_count, check_range
from jaxeco.system.numbers import start_of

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
    worker: str | None = None
    """The name of the cluster's worker that runs it, which keeps to one device."""
    paths: int = 1
    """That are run for each member of the grid."""


def check_dtype(dtype: Any) -> np.dtype:
    """float32 or float64; None is the widest that JAX allows."""
    widest = jax.dtypes.canonicalize_dtype(float)
    if dtype is None:
        return widest
    if not any(np.dtype(name) == dtype for name in ("float32", "float64")):
        raise ValueError(f'dtype must be "float32" or "float64", not {dtype!r}.')
    if np.dtype(dtype).itemsize > widest.itemsize:
        raise ValueError("float64 needs JAX's 64-bit mode, which is off. Set JAX_ENABLE_X64=1.")
    return np.dtype(dtype)


@dataclasses.dataclass
class Recording:
    """The host's side of an observer: it keeps the members' records between calls.

    The observer is a named tuple. Its field `shared` holds what all members share; all else in it,
    and in the record, has members along its last axis.
    """

    observer: Any
    record: Any
    log: int = 0
    """The length of the log of a call."""
    most: int = 2**30
    """Members that fit into that."""

    def shared(self, tier: Tier) -> Any:
        """What the members of a tier share."""
        return self.observer.shared

    def collect(self, index: Any, state: Table, record: Any, log: Any) -> None:
        """Take in what a call found out about the members at `index`."""
        put(self.record, index, record)


def _checked_scales(grid: Grid, config: Configuration, t0: float, atol: Any) -> tuple[Any, Any]:
    """The size of each state, and the unit of its absolute error. Checks any declared totals."""
    system, params = grid.system, list(grid.model.params.values())
    own = start_of(grid.model)
    if system.conserved or not own.all():
        y0, varied = grid.members(scattered(_CHECKED, grid.size))
        of_members = VectorField.of_block(config, grid.params, varied).params
        check_totals(system, grid.varied, t0, y0, of_members)
        # The model's own start comes first, so that no member's result depends on the others.
        own = np.where(own, own, abs(y0).max(1))
    sizes = start_sizes(system, t0, own, params)
    return sizes, absolute_units(system, own, sizes, atol)


@functools.lru_cache(maxsize=256)
def _uses(*_: object) -> Iterator[int]:
    return itertools.count()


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
    last_tier: Tier = Tier.STIFF
    """A member that needs a slower one is left where it is, as if at its step limit."""
    keeps_totals: bool = False
    """Some are known to be conserved. Steps keep them to rounding, but only on plain numbers."""

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, title: str, grid: Grid, options: RunOptions, span: tuple[float, float]
    ) -> Iterator["Engine"]:
        """An engine for the members of `grid`, over a `span` of time whose end may be infinite."""
        model, dtype, lanes = grid.model, check_dtype(options.dtype), options.block_size
        tolerances = Tolerances.checked(options.rtol, options.atol, *span, dtype)
        grid.system.check_times(span)
        check_range({**model.states, **model.params, **grid.vary, **grid.drawn}, dtype)
        lanes = None if lanes is None else check_count("block_size", lanes)
        devices = choose_devices(options.device, grid.size * options.paths)
        if options.worker is not None and len(devices) > 1:
            devices = (devices[seat_of(options.worker) % len(devices)],)
        layout = Layout.choose(grid.system.size, devices[0], lanes)
        config, params = Configuration(grid.system, grid.varied), grid.params
        threads = options.threads or layout.threads(len(devices))
        with on_host(), Job(title, grid.size, threads, options.progress) as job:
            sizes, unit = _checked_scales(grid, config, span[0], options.atol)
            tolerances = tolerances._replace(unit=unit)
            yield cls(config, params, tolerances, dtype, layout, job, devices, sizes)

    @property
    def on_cpu(self) -> "Engine":
        """The same, for a few members at a time, which an accelerator would only slow down."""
        if not self.layout.wide or (host := host_devices())[0].platform != "cpu":
            return self
        return dataclasses.replace(
            self, layout=Layout.narrow(self.system.size, host[0]), devices=host
        )

    @property
    def system(self) -> System:
        return self.config.system

    @property
    def first_params(self) -> list[Any]:
        """`params`, with the first of any stack of sampled arrays."""
        pairs = zip(self.params, self.system.param_shapes, strict=True)
        return [x[0] if np.ndim(x) > len(shape) else x for x, shape in pairs]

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
        layout = dataclasses.replace(
            layout.lighter(8 if self.system.size > 8 else 32, 8**tier), elementwise=False
        )
        return layout.for_matrices(self.system.size) if tier == Tier.STIFF else layout

    @property
    def matrices_at_once(self) -> int:
        """The most members whose Jacobians one thread should hold."""
        return self.layout.for_matrices(self.system.size).capacity

    def partition(self, members: int, most: int | None = None) -> list[np.ndarray]:
        """`range(members)` in batches for the threads, of at `most` one call. Neighbours cost
        about the same, so a batch takes its blocks from all over."""
        if not members:
            return []
        run, most = math.gcd(self.layout.lanes, 64), most or self.layout.capacity
        count = len(list(self.job.batches(members, most, self.layout.least)))
        # Each round starts at another batch, or one could get the same columns in every row.
        rounds = np.arange(-(-members // (count * run)))
        starts = (
            count * rounds
            + (np.arange(count)[:, None] + (count * rounds * GOLDEN).astype(int)) % count
        )
        batches = (run * starts[..., None] + np.arange(run)).reshape(count, -1)
        return [batch[batch < members] for batch in batches if batch[0] < members]

    def batches(self, members: int, most: int = 2**30) -> Iterator[slice]:
        """`range(members)` in runs for the threads, each of one call and `most` members at most."""
        return self.job.batches(members, min(most, self.layout.capacity), self.layout.least)

    def compile_meanwhile(self, trial: Callable[..., Any], *arguments: Any) -> None:
        """Make a `trial` of kernels that will soon be needed, on a spare thread, so that they
        compile beside those that come first. It is made once for a system, and gives nothing."""
        if next(_uses(trial, self.config, self.layout)) == 0:
            self.job.meanwhile(functools.partial(np.errstate(all="ignore")(trial), *arguments))

    def evaluate(
        self, kernel: Callable[..., Any], members: Any, shared: Any, static: Any = None
    ) -> Any:
        """`kernel(static, block, shared)` in float64, on any number of members."""
        return joined(self.evaluator(kernel, shared, static)(members))

    def evaluator(
        self, kernel: Callable[..., Any], shared: Any, static: Any = None
    ) -> Callable[[Any], list[Any]]:
        """The same for any members, time and again. It lists what each call gave, which is not
        copied and may be read-only."""
        whole = Kernel(kernels.evaluate, (kernel, static or self.config))
        most = self.matrices_at_once

        @functools.lru_cache(maxsize=8)
        def call_for(layout: Layout, padded: int) -> Call:
            return Call(whole, layout, float, padded, shared)

        def once(members: Any, count: int) -> Any:
            self.job.check()
            layout = self.layout_for(Tier.FAST, count).for_matrices(self.system.size)
            call = call_for(layout, count + -count % layout.lanes)
            return call([members])[0][0]._replace(size=count).fetch()

        def in_parts(members: Any) -> list[Any]:
            if (size := jax.tree.leaves(members)[0].shape[-1]) <= most:
                return [once(members, size)]
            starts = range(0, size, most)
            return [once(view(members, slice(i, i + most)), min(most, size - i)) for i in starts]

        return in_parts

    def _configs_for(self, tier: Tier) -> list[Configuration]:
        """That for members on plain numbers, and last that for members with logarithms.

        Steps in logarithms cost twice as much. So unless its run is endless, a community keeps to
        plain numbers until some species is dying out.
        """
        ends = bool(self.tolerances.t_end < math.inf)
        config = dataclasses.replace(self.config, tier=tier, ends=ends)
        plain = self.keeps_totals or self.system.conserved or self.dtype != np.float64
        if tier != Tier.FAST or plain or not config.suits_logarithms:
            return [config]
        first = [dataclasses.replace(config, logarithms_next=True)]
        last = [dataclasses.replace(config, all_logarithms=True)]
        return first + last if ends else last

    def _precision(self, tier: Tier) -> np.dtype:
        # A time rounded to float32 could fall back to before a pulse that has been applied.
        single = tier == Tier.FAST and not (is_eventful(self.system) or self.config.scheme)
        return self.dtype if single else jax.dtypes.canonicalize_dtype(float)

    def _step(
        self, config: Configuration, size: int, tables: Any, recording: Recording, index: Any
    ) -> Table:
        """One call of the stepping kernel, for the members at `index`. Gives their new states."""
        self.job.check()
        layout = self.layout_for(tier := config.tier, size)
        if not config.ends and config.all_logarithms and self.system.size <= SMALL_PRODUCT:
            layout = layout.finer(8)  # a few members take most of the steps
        kernel = Kernel(kernels.step, (config, layout.wide), recording.log, layout.wide)
        shared = (self.params, self.tolerances.as_floats(), recording.shared(tier))
        (state, record), log = call_blocks(
            kernel, layout, self._precision(tier), size, tables if layout.wide else [tables], shared
        )
        recording.collect(index, state, record.fetch(), log)
        return state

    def launch(
        self, starts: Starts, batch: slice, t0: float, recording: Recording, step_limit: int
    ) -> Table:
        """Make the members of one of the `batches`, and step them until their first review at the
        latest. All have the same observer and record at first.

        Their states stay on the device. `resume` fetches any that are wanted.
        """
        size, config = batch.stop - batch.start, self._configs_for(Tier.FAST)[0]
        observer = recording.observer._replace(shared=None)
        pause = np.full(size, min(step_limit, DETECT_EVERY))
        if self.layout.wide:  # an accelerator makes them itself, so that little is moved to it
            layout, dtype = self.layout_for(Tier.FAST, size), self._precision(Tier.FAST)
            first = view((recording.record, observer, pause), slice(1))
            shared = (starts.of(batch, dtype, layout.capacity), float(t0), first)
            kernel = Kernel(kernels.start, starts.states)
            tables: Any = call_blocks(kernel, layout, dtype, size, [], shared)[0]
        else:
            y0, varied = starts.at(np.arange(batch.start, batch.stop))
            tables = [initial_state(float(t0), y0), recording.record, (varied, observer, pause)]
        return self._step(config, size, tables, recording, slice(None))

    def resume(self, starts: Starts, batch: slice, launched: Table, index: np.ndarray) -> Members:
        """Some of the members that `launch` left, counted within their batch, on the host."""
        members = Members.starting(0.0, *starts.at(batch.start + index))
        if len(index):
            moved = launched.fetch_some(index, self.layout.wide)
            self._absorb(self._configs_for(Tier.FAST)[0], members, moved, DETECT_EVERY)
        return members

    def drive(self, members: Members, recording: Recording, step_limit: Any) -> None:
        """Advance `members` in place, each in its own tier, until the observer is done with them,
        or they fail or reach their `step_limit`."""
        step_limit = np.broadcast_to(step_limit, members.size)
        if not self._configs_for(Tier.FAST)[-1].all_logarithms:
            np.maximum(members.tier, members.state.logged.any(0), out=members.tier)  # `CAREFUL`
        run = Run(members.state, None, recording.record)
        own = (recording.record, recording.observer._replace(shared=None), step_limit)
        last = self.last_tier.value
        while (
            live := is_active(run, recording.observer, step_limit) & (members.tier <= last)
        ).any():
            for config, index in self._by_config(members, live, step_limit, recording.most):
                # A run of neighbours is moved where it lies, without a copy.
                in_place = index[-1] - index[0] < len(index)
                chosen: Any = slice(index[0], index[-1] + 1) if in_place else index
                some, (record, observer, limit) = (view if in_place else take)(
                    (members, own), chosen
                )
                review = next_review(some.state.steps, config.tier)
                tables = [some.state, record, (some.varied, observer, np.minimum(review, limit))]
                moved = self._step(config, some.size, tables, recording, chosen)
                self._absorb(config, some, moved.fetch(), review)
                if not in_place:
                    put(members, index, some)

    def _by_config(
        self, members: Members, chosen: np.ndarray, step_limit: np.ndarray, most: int
    ) -> Iterator[tuple[Configuration, np.ndarray]]:
        """The `chosen` members' positions, in groups that one call can take, and soon."""
        groups = []
        for tier in list(Tier)[: members.tier.max(initial=0) + 1]:
            own, (*first, last) = chosen & (members.tier == tier.value), self._configs_for(tier)
            for config in first:
                groups.append((config, np.flatnonzero(plain := own & ~members.state.logged.any(0))))
                own &= ~plain
            groups.append((last, np.flatnonzero(own)))
        for config, index in groups:
            layout, steps = self.layout_for(config.tier), members.state.steps[index]
            ahead = np.minimum(next_review(steps, config.tier), step_limit[index]) - steps
            share = 1 if layout.wide else max(1, ahead.max(initial=0) // DETECT_EVERY)
            size = min(most, layout.lanes * max(1, layout.blocks // share))
            for start in range(0, len(index), size):
                yield config, index[start : start + size]

    def _absorb(
        self, config: Configuration, members: Members, moved: SolverState, review: Any
    ) -> None:
        """Take in a kernel's result, and pass on the members that need another tier."""
        put(state := members.state, slice(None), moved)
        due = (state.steps >= review) & (state.status == _OK)
        if (handed := state.status == HANDOVER).any():
            state.status[handed] = Status.OK
            if config.logarithms_next:
                members.take_logarithms(self.system.populations[:, None] & (state.u > 0) & handed)
            else:
                members.tier[handed] = Tier.CAREFUL
        if due.any():
            members.tier[due] = self.review(take(members, due), config)

    def review(self, members: Members, config: Configuration | None = None) -> Any:
        """The tier that each member needs from here on, having stepped under `config`."""
        if self.system.discrete or self.config.scheme:  # no stiff tier
            return members.tier
        slow = (members.state._replace(tangent=None), members.varied)
        shared = (self.params, self.tolerances.as_floats())
        layout = dataclasses.replace(self.layout, elementwise=False)  # its loops are too long
        few = layout.lighter(16, self.layout.capacity)  # so that all callers share one kernel
        config = config or self._configs_for(Tier.FAST)[-1]
        return dataclasses.replace(self, layout=few).evaluate(kernels.review, slow, shared, config)
