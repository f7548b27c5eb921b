"""What changes during a run."""

import uuid
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tropdist._cluster.runner import Ref
from tropdist._engine.problem import Problem

if TYPE_CHECKING:
    import dask.array as da

ARRAYS = ("P", "Q", "P_moments", "Q_moments")


class Shards(NamedTuple):
    """The chunks of the factors and of their optimizer state, as a step's tasks see them."""

    P: list[Ref]
    Q: list[Ref]
    P_moments: list[Ref]
    Q_moments: list[Ref]
    basis: list[Ref]  # TC's B from the latest projection, if there is one


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    offset: float = 0.0  # added to the true max, to make up for what training put in its place
    best_step: int = -1
    best_error: float | None = None
    best_offset: float = 0.0
    stale: int = 0  # validations since the best one


@dataclass
class State:
    """Between rounds of steps, the factors and the optimizer's state are persisted Dask arrays.

    A problem of one block has nothing to cut, and keeps its shards bare: loading `dask.array` can outlast its training.
    """

    progress: Progress = field(default_factory=Progress)
    arrays: dict[str, "da.Array | list[Ref]"] = field(default_factory=dict)
    basis: list[Ref] = field(default_factory=list)
    best: list[list[Ref]] = field(default_factory=list)  # per side and shard, the best model's public arrays

    def shards(self) -> Shards:
        return Shards(*(_chunks(self.arrays[name]) for name in ARRAYS), self.basis)  # type: ignore[call-arg]

    def take(self) -> Shards:
        """Hand the shards over, so that each is freed as soon as the step has replaced it."""
        shards = self.shards()
        self.arrays.clear()
        return shards

    def put(self, problem: Problem, shards: Any) -> None:
        """Store persisted shards."""
        *groups, self.basis = shards
        bare = problem.grid.shape == (1, 1)
        for n, (name, group) in enumerate(zip(ARRAYS, groups)):
            sizes = (problem.dataset.rows, problem.dataset.cols)[n % 2].sizes
            self.arrays[name] = list(group) if bare else _joined(name, group, (tuple(sizes), (widths(problem)[n],)))


def widths(problem: Problem) -> list[int]:
    shape, moments = problem.form.shape, 2 if problem.settings.optimizer == "adam" else 1
    return [shape.row_width, shape.col_width, moments * shape.row_width, moments * shape.col_width]


def _joined(name: str, shards: list[Ref], chunks: tuple[tuple[int, ...], ...]) -> "da.Array":
    import dask.array as da

    token = f"{name}-{uuid.uuid4().hex}"
    graph = {(token, index, 0): shard for index, shard in enumerate(shards)}
    return da.Array(graph, token, chunks, meta=np.empty((0, 0), np.float32))


def _chunks(array: "da.Array | list[Ref]") -> list[Ref]:
    if isinstance(array, list):
        return list(array)
    layer = array.dask.layers[array.name]
    return [layer[array.name, index, 0] for index in range(array.numblocks[0])]
