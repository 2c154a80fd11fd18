"""Answer a question tile by tile: into memory or a store, here or on a cluster."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxeco.ensemble import cluster
from jaxeco.ensemble.backend.devices import host_devices
from jaxeco.ensemble.backend.memory import free_memory
from jaxeco.ensemble.fingerprint import fingerprint, mismatch, outdated
from jaxeco.ensemble.results import (
    advise,
    count_statuses,
    provenance,
    status_advice,
    with_arrays,
    with_long_names,
    with_states,
)
from jaxeco.ensemble.tiles import Question, Summary, Task, TileResult, Tiling, renumber
from jaxeco.integrate.status import Status
from jaxeco.io.lock import Parcel
from jaxeco.io.results import load
from jaxeco.io.store import Claim, Column, Store
from jaxeco.system import check_count

_MOST_MEMBERS, _MOST_BYTES = 2**18, 2**26  # in a tile
_PARTS = 32  # into which work that is stored or shared out is cut, if they are not too small
_MOST_TILES = 10**7


class _TooBig(ValueError, MemoryError):
    pass


def add_outputs(question: Question, columns: Mapping[str, Column]) -> None:
    """If the model has outputs, give the result these `columns`, and the coordinate `output`."""
    if outputs := question.grid.system.outputs:
        question.grid.reserve(["output", *columns])
        question.columns |= columns
        question.coords["output"] = list(outputs.names)


def _member_bytes(question: Question) -> int:
    return sum(column.member_bytes for column in question.columns.values())


def _check_size(question: Question) -> None:
    size = question.grid.size * _member_bytes(question)
    if size > _MOST_BYTES and size > 0.85 * (free := free_memory()):
        raise _TooBig(
            f"The result for {question.grid.size:,} members would take {size / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB of memory are free. Stream it to a store with "
            'store="NAME.zarr" (--out NAME.zarr), or ask for less.'
        )


def _tiling(question: Question, chunk_size: int | None, in_parts: bool) -> Tiling:
    grid, layout, size = question.grid, question.layout, _member_bytes(question)
    most = max(min(_MOST_MEMBERS, _MOST_BYTES // size), question.engine.job.threads * layout.least)
    if chunk_size is not None:
        most = check_count("chunk_size", chunk_size)
    elif layout.wide:  # a tile fills an accelerator
        most = max(layout.least, min(layout.capacity, 8 * _MOST_BYTES // size))
    elif in_parts:
        most = min(most, max(question.smallest, -(-grid.size // _PARTS)))
    if grid.size > _MOST_TILES * most:
        raise _TooBig(f"{grid.size:,} members are too many even for a store. Ask for fewer.")
    return Tiling.of(grid.shape, most, question.order)


def _compute(tiling: Tiling, question: Question, number: int) -> TileResult:
    (values, record), extent = question.compute(tiling[number]), tiling.extent(number)
    values = {k: v.reshape(extent + v.shape[1:]) for k, v in values.items()}
    if "status" in values:
        record["statuses"] = count_statuses(values["status"])
    return TileResult(values, record)


def _stage(tiling: Tiling, claim: Claim, question: Question, number: int) -> Parcel:
    """Compute a tile, and make it ready to enter the store."""
    values, record = _compute(tiling, question, number)
    if not question.numbered:
        return claim.stage_tile(number, tiling[number], values, record, {})
    # Provisional numbers must never be seen in the store's own arrays.
    numbers = values[question.numbered]
    narrow = numbers.astype(np.min_scalar_type(-int(numbers.max()) - 2))
    return claim.stage_tile(
        number, tiling[number], {}, record, values | {question.numbered: narrow}
    )


def _renumbered(tiling: Tiling, claim: Claim, name: str, item: tuple[int, np.ndarray]) -> Parcel:
    """Stage a tile that was held back, under its final numbers."""
    values = claim.held(item[0])
    return claim.stage_values(tiling[item[0]], values | {name: item[1][values[name]]})


def _each_tile(
    task: Task,
    question: Question,
    client: Any,
    tiling: Tiling,
    numbers: Sequence[int],
    work: Callable[[Question, int], Any],
    receive: Callable[[int, Any], None],
) -> None:
    """Do `work` on some tiles. This process will `receive` each number and outcome."""
    job = question.engine.job
    if client is not None:
        for number, result in cluster.each_tile(client, task, question, work, numbers):
            receive(number, result)
            job.advance(math.prod(tiling.extent(number)))
    elif len(numbers) >= (1 if question.layout.wide else 8) * job.threads:
        # A thread for each tile, so that none waits for another, and each accelerator is full.
        job.map(lambda number: receive(number, work(question, number)), numbers)
    else:
        for number in numbers:
            receive(number, work(question, number))


def _described(
    task: Task, question: Question, records: Sequence[Mapping[str, np.ndarray]]
) -> tuple[Summary, dict[str, Any]]:
    """The summary, and the result's attributes."""
    summary, notes = question.merge(records), []
    if "status" in question.columns:
        counts = np.zeros(len(Status), int)
        for record in records:  # an earlier release had fewer codes
            counts[: len(record["statuses"])] += record["statuses"]
        notes = [status_advice(counts)]
    notes += sorted({str(note) for record in records for note in record.get("notes", ())})
    settings = {**question.settings, **summary.settings}
    return summary, provenance(task.name, task.grid.model, settings, notes)


def _in_memory(task: Task, question: Question, client: Any, chunk_size: int | None) -> xr.Dataset:
    _check_size(question)
    grid, tiling = task.grid, _tiling(question, chunk_size, client is not None)
    arrays = {k: np.empty(grid.shape + c.shape, c.dtype) for k, c in question.columns.items()}
    records: list[Any] = [None] * len(tiling)
    question.gathered = arrays

    def receive(number: int, result: TileResult) -> None:
        records[number], tile = result.record, tiling[number]
        for name, array in arrays.items():
            array[tile] = result.values[name]  # free, if it was computed in place

    work = functools.partial(_compute, tiling)
    _each_tile(task, question, client, tiling, range(len(tiling)), work, receive)
    summary, attrs = _described(task, question, records)
    variables = {
        name: xr.Variable((*grid.dims, *c.dims), arrays[name], dict(c.attrs))
        for name, c in question.columns.items()
    }
    if question.numbered:
        variables[question.numbered].attrs.update(summary.attrs)
        array = arrays[question.numbered]
        for number, table in enumerate(summary.numbers):
            renumber(array[tiling[number]], table)
    coords = with_states({**question.coords, **summary.coords}, grid.model)
    result = xr.Dataset(variables | {**summary.variables}, coords, attrs)
    return with_long_names(with_arrays(result, grid.model), grid.model)


def _into_store(
    task: Task, question: Question, client: Any, chunk_size: int | None, store: Store, anew: bool
) -> None:
    grid, job = task.grid, question.engine.job
    ours, tiling = fingerprint(task.name, question), _tiling(question, chunk_size, True)
    coords = {**question.coords, "state": list(grid.model.state_names)}
    frame = xr.Dataset({}, coords, provenance(task.name, grid.model, question.settings))
    frame = with_arrays(frame, grid.model, grid.reserved)
    sizes = dict(zip(grid.dims, grid.shape, strict=True))

    def create() -> None:
        store.create(
            with_long_names(frame, grid.model), sizes, tiling.shape, question.columns, ours
        )

    tests = (functools.partial(mismatch, ours), functools.partial(outdated, ours))
    with store.claimed(*tests, create, anew) as claim:
        if claim is None:
            return
        claim.extend(frame, sizes, question.columns)
        tiling, done, commit = (
            Tiling(grid.shape, claim.tile_shape),
            claim.done(),
            claim.writer.commit,
        )
        job.advance(sum(math.prod(tiling.extent(number)) for number in done))
        missing = [number for number in range(len(tiling)) if number not in done]
        work = functools.partial(_stage, tiling, claim)
        _each_tile(task, question, client, tiling, missing, work, lambda _, parcel: commit(parcel))
        summary, attrs = _described(task, question, list(map(claim.record, range(len(tiling)))))
        if question.numbered:
            release = functools.partial(_renumbered, tiling, claim, question.numbered)
            items = list(enumerate(summary.numbers))
            if client is None:
                job.map(lambda item: commit(release(item)), items)
            else:
                for parcel in cluster.each(client, release, items):
                    commit(parcel)
        rest = with_long_names(xr.Dataset(summary.variables, summary.coords, attrs), grid.model)
        flags = {name: column.attrs for name, column in question.columns.items()}
        claim.finish(
            rest, flags | ({question.numbered: summary.attrs} if question.numbered else {})
        )


def run(
    task: Task,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    client: Any = None,
    chunk_size: int | None = None,
) -> xr.Dataset:
    """The result of a task, with a warning if any of it failed."""
    target = None if store is None else Store.at(store)
    cluster.check_client(client)
    with task.open(**{} if client is None else {"device": host_devices()[0].platform}) as question:
        if client is not None:
            question.layout, platform = cluster.workers_layout(client, task)
            question.settings |= {"device": platform} if "device" in question.settings else {}
        if target is None:
            return advise(_in_memory(task, question, client, chunk_size), 4)
        _into_store(task, question, client, chunk_size, target, overwrite)
    return advise(load(target.path), 4)
