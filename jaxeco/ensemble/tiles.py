"""A question about a grid, put so that it can be answered one rectangular tile at a time."""

import abc
import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxeco.ensemble.engine import Engine, RunOptions
from jaxeco.ensemble.grid import Grid
from jaxeco.integrate.status import Status
from jaxeco.io.store import Column

Tile = tuple[slice, ...]
STATUS = Column(np.int8, Status.PENDING, attrs=Status.attributes())


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Tiles of one `shape` over a `whole` grid, numbered in C order."""

    whole: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, whole: tuple[int, ...], members: int, order: Sequence[int] | None) -> "Tiling":
        """Tiles of at most `members`, which fill the axes in `order`; without one, squares."""
        shape, axes = [1] * len(whole), np.argsort(whole) if order is None else order
        for done, axis in enumerate(axes):
            side = int(members ** (1 / (len(whole) - done)) + 1e-9) if order is None else members
            count = -(-whole[axis] // max(side, 1))
            shape[axis] = -(-whole[axis] // count)  # as even as that many tiles can be
            members //= shape[axis] if order is None or count == 1 else members
        return cls(whole, tuple(shape))

    @property
    def _counts(self) -> list[int]:
        return [-(-size // side) for size, side in zip(self.whole, self.shape, strict=True)]

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, number: int) -> Tile:
        place = map(int, np.unravel_index(number, self._counts))
        return tuple(
            slice(i * side, min((i + 1) * side, size))
            for i, side, size in zip(place, self.shape, self.whole, strict=True)
        )

    def extent(self, number: int) -> tuple[int, ...]:
        """The shape of one tile; those at the far edges may be smaller."""
        return tuple(side.stop - side.start for side in self[number])


class TileResult(NamedTuple):
    """The answer for one tile."""

    values: dict[str, np.ndarray]
    """Each column, with the tile's members along the first axis in C order."""
    record: dict[str, np.ndarray]
    """What `Question.merge` needs to know about the tile."""


def renumber(numbers: np.ndarray, table: np.ndarray) -> None:
    """In place, give each of `numbers` its entry in `table`, whose last is for -1."""
    if (table[:-1] != np.arange(len(table) - 1)).any():
        numbers[...] = table.take(numbers)


class Summary(NamedTuple):
    """What is known only once every tile is."""

    numbers: Sequence[np.ndarray] = ()
    """For each tile, the final number of each provisional one. The last entry is for -1."""
    variables: Mapping[str, Any] = {}
    coords: Mapping[str, Any] = {}
    attrs: Mapping[str, Any] = {}
    """Of the numbered column."""
    settings: Mapping[str, Any] = {}


class Question(abc.ABC):
    """A tile's answer depends on nothing but the tile, so tiles can be done anywhere, in any
    order, or twice. Making a question must be quick: leave real work to `compute`."""

    numbered: ClassVar[str | None] = None
    """A column whose values are numbered afresh in each tile."""
    smallest: int = 1024
    """Members below which a tile is not worth its overhead."""

    def __init__(self, engine: Engine, grid: Grid) -> None:
        self.engine, self.grid = engine, grid
        self.columns: dict[str, Column] = {}
        self.coords: dict[str, Any] = grid.coords
        self.settings: dict[str, Any] = engine.settings
        self.layout = engine.layout
        """That of whoever computes the tiles."""
        self.order: Sequence[int] | None = range(len(grid.shape))[::-1]
        """The axes that a tile should span first; None for square tiles."""
        self.gathered: dict[str, np.ndarray] = {}
        """The whole columns, if this process holds them in memory."""

    def blank(self, members: int) -> dict[str, np.ndarray]:
        """Room for the values of some members."""
        return {name: np.empty((members, *c.shape), c.dtype) for name, c in self.columns.items()}

    def room(self, tile: Tile) -> dict[str, np.ndarray]:
        """As `blank`, for a tile: its own place in the result, where that is in one piece."""
        values = self.blank(math.prod(side.stop - side.start for side in tile))
        index: Any = (*tile, ...)  # a view, even of a grid with no dimensions
        for name, whole in self.gathered.items():
            if (place := whole[index]).flags.c_contiguous:
                values[name] = place.reshape(values[name].shape)
        return values

    @abc.abstractmethod
    def compute(self, tile: Tile) -> TileResult:
        """Answer for the members of one tile."""

    def merge(self, records: Sequence[Mapping[str, np.ndarray]]) -> Summary:
        """Bring together the records of all the tiles."""
        return Summary()


class Task(NamedTuple):
    """The recipe for a question. Unlike the question, it can be sent to another process."""

    name: str
    grid: Grid
    make_question: Callable[[Any, Grid], Question]
    setting: Callable[[str, Grid, RunOptions], contextlib.AbstractContextManager[Any]]
    """Opens what the question works with: an engine, or an evolution."""
    options: RunOptions

    @contextlib.contextmanager
    def open(self, **options: Any) -> Iterator[Question]:
        """The question, on an engine of its own."""
        with self.setting(self.name, self.grid, self.options._replace(**options)) as setting:
            yield self.make_question(setting, self.grid)
