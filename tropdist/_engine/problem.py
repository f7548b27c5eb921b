"""What stays fixed during a run: the data on its workers, the settled settings, and what follows from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from tropdist._cluster.runner import Ref, Runner
from tropdist._data.dataset import Dataset, StoredBlock, open_block
from tropdist._engine import defaults
from tropdist._engine.grid import Grid
from tropdist._engine.memory import Footprint, footprint
from tropdist._engine.schedule import Schedule
from tropdist._engine.settings import Settings
from tropdist._engine.survey import Survey, survey
from tropdist._forms import Form
from tropdist._kernels import backend
from tropdist._kernels.interface import Block


def on_device(block: Block | StoredBlock, device: str) -> Block:
    """A block for the kernels. One that streams is read here, by each task that needs it."""
    if isinstance(block, StoredBlock) or (device == "cuda" and isinstance(block.cols, np.ndarray)):
        return open_block(block).moved(backend(device).to_device)
    return block


def _constants(
    device: str, keys: np.ndarray, margin: np.ndarray, usual: float, power: float, features: Any
) -> tuple[Any, ...]:
    """A shard's keys, the strength of each id's shrinkage, and its given features with a constant 1 added."""
    strength = (((margin[:, 2] + 1) / (usual + 1)) ** power).astype(np.float32)
    known = np.empty((0, 0), np.float32) if features is None else np.hstack([features, np.ones_like(features[:, :1])])
    return tuple(map(backend(device).to_device, (keys, strength, known)))


def _same(value: Any) -> Any:
    return value


def feature_matrix(dataset: Dataset) -> np.ndarray | None:
    if dataset.features is None:
        return None
    return dataset.features["x"].combine_chunks().flatten().to_numpy().reshape(len(dataset.features), -1)


def unlisted_columns(dataset: Dataset) -> tuple[pa.Array, np.ndarray] | None:
    """The ids and features of the columns that only tropical regression's features name."""
    if dataset.features is None or (X := feature_matrix(dataset)) is None or len(X) == len(dataset.cols):
        return None
    return dataset.features["id"].combine_chunks()[len(dataset.cols) :], X[len(dataset.cols) :]


def _form(s: Settings, found: Survey) -> Form:
    logistic = s.loss == "logistic"
    shift, scale = (
        ((found.high + found.low) / 2, (found.high - found.low) / 2) if logistic else (found.mean, found.deviation)
    )
    return Form(s.model, s.rank or 1, s.dim or 0, -1 if s.semiring == "min-plus" else 1, logistic, shift, scale or 1.0)


@dataclass(frozen=True)
class Problem:
    dataset: Dataset
    grid: Grid
    survey: Survey
    schedule: Schedule
    footprint: Footprint
    blocks: list[Ref]
    constants: list[list[Ref]]  # per side and shard; see `_constants`

    @cached_property
    def runner(self) -> Runner:
        return self.grid.runner

    @cached_property
    def device(self) -> str:
        return self.runner.device

    @cached_property
    def settings(self) -> Any:
        """The settings, none of them open."""
        return self.schedule.settings

    @cached_property
    def form(self) -> Form:
        return self.schedule.form

    @cached_property
    def panels(self) -> dict[int, list[Ref]]:
        """The rows that ranking looks at, by its budget of cells. Filled on first use."""
        return {}

    @classmethod
    def set_up(
        cls, dataset: Dataset, settings: Settings, runner: Runner, restart: int = 0, schedule: Schedule | None = None
    ) -> "Problem":
        """A resumed run passes its `schedule`, which no later change to the defaults may touch."""
        grid = Grid(runner, dataset.grid)
        found = survey(dataset, settings, grid)
        if schedule is None:
            settings = defaults.resolve(settings, dataset, found)
            schedule = Schedule(
                settings,
                _form(settings, found),
                dataset.implicit,
                *dataset.grid[1:],
                len(dataset.cols),
                settings.steps or 1,
                restart,
            )
        needs = footprint(dataset, schedule.form.shape, schedule.settings.optimizer == "adam", runner)
        if not isinstance(dataset.blocks[0], StoredBlock):
            needs = replace(needs, limit=1 << 62)  # there is no store to stream from
        load, extra = (_same, ()) if needs.streams else (on_device, (runner.device,))
        blocks = runner.map("entries", load, [(block, *extra) for block in dataset.blocks], grid.block_places)  # type: ignore[arg-type]
        constants = []
        for side, (axis, features) in enumerate([(dataset.rows, None), (dataset.cols, feature_matrix(dataset))]):
            jobs = [
                (
                    runner.device,
                    axis.keys[part],
                    margin,
                    found.listed / len(axis),
                    schedule.settings.count_power,
                    None if features is None else features[part],
                )
                for part, margin in zip(axis.slices, found.margins[side])
            ]
            constants.append(grid.map_shards("entries", _constants, side, jobs))
        blocks, *constants = runner.persist(blocks, *constants)
        return cls(dataset, grid, found, schedule, needs, blocks, constants)
