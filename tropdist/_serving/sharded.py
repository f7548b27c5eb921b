"""A model whose factors stay in their shards, on the workers or in storage. The driver holds only ids and results."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse as sp

from tropdist._cluster.runner import Ref
from tropdist._data.dataset import open_block
from tropdist._data.vocabulary import Vocabulary
from tropdist._engine import ranking
from tropdist._engine.grid import Grid
from tropdist._engine.problem import Problem, unlisted_columns
from tropdist._engine.schedule import Schedule
from tropdist._forms import Arrays, Form
from tropdist._kernels import cpu
from tropdist._serving.model import Predictor

Shard = Arrays | Callable[[], Arrays]  # a stored one is read by the task that needs it


def _open(shard: Shard) -> Arrays:
    return shard() if callable(shard) else shard


def _factors(form: Form, rows: Shard, *cols: Shard) -> tuple[np.ndarray, np.ndarray]:
    return form.pack_rows(_open(rows)), np.concatenate([form.pack_cols(_open(shard)) for shard in cols])


def _predict(form: Form, i: np.ndarray, j: np.ndarray, *shards: Shard) -> np.ndarray:
    return cpu.predict(*_factors(form, *shards), form.shape, i, j)


def _rank(schedule: Schedule, i: np.ndarray, j: np.ndarray, *parts: Any) -> np.ndarray:
    """`parts` are a row of blocks, their row shard, and the column shards."""
    P, Q = _factors(schedule.form, *parts[schedule.col_blocks :])
    seen = sp.hstack([ranking.pattern(open_block(block)) for block in parts[: schedule.col_blocks]], format="csr")
    seen.resize((len(P), len(Q)))
    return ranking.held_out_sums(P, Q, seen, i, j, schedule.form, schedule.settings.top)


def _with_features(shard: Shard, X: np.ndarray) -> Arrays:
    return {**_open(shard), "X": X.T}


@dataclass
class ShardedModel(Predictor):
    """Its ids are in stored order."""

    rows: Vocabulary
    cols: Vocabulary
    schedule: Schedule
    mean: float
    grid: Grid
    chunk: int  # rows per shard
    shards: list[list[Ref]]  # per side
    find_blocks: Callable[[], list[Ref]]

    @classmethod
    def of(cls, problem: Problem, shards: list[list[Ref]], baseline: Form | None = None) -> "ShardedModel":
        dataset, schedule = problem.dataset, replace(problem.schedule, form=baseline or problem.form)
        rows, cols = Vocabulary(dataset.rows.ids), Vocabulary(dataset.cols.ids)
        model = cls(
            rows, cols, schedule, problem.survey.mean, problem.grid, dataset.rows.chunk, shards, lambda: problem.blocks
        )
        return model.with_columns(*more) if not baseline and (more := unlisted_columns(dataset)) else model

    def with_columns(self, ids: pa.Array, X: np.ndarray) -> "ShardedModel":
        """Tropical regression's further columns, as one more shard."""
        runner, (rows, cols) = self.grid.runner, self.shards
        (more,) = runner.persist([runner.call("evaluate", _with_features, cols[0], X)])
        return replace(self, cols=Vocabulary(pa.concat_arrays([self.cols.ids, ids])), shards=[rows, [*cols, *more]])

    def _by_shard(
        self, function: Callable[..., Any], first: Any, i: np.ndarray, j: np.ndarray, blocks: list[Ref]
    ) -> list[tuple[np.ndarray, Any]]:
        """For each row shard that has some of the cells (i, j): which, and what `function` makes of them."""
        homes, width, runner = i // self.chunk, self.grid.shape[1], self.grid.runner
        order = np.argsort(homes, kind="stable")
        groups = np.split(order, np.searchsorted(homes[order], np.arange(1, self.grid.shape[0])))
        used = [(n, own) for n, own in enumerate(groups) if len(own)]
        rows, cols = self.shards
        jobs = [
            (first, i[own] - n * self.chunk, j[own], *blocks[n * width : (n + 1) * width], rows[n], *cols)
            for n, own in used
        ]
        results = runner.gather(runner.map("evaluate", function, jobs, [self.grid.places[0][n] for n, _ in used]))
        return [(own, result) for (_, own), result in zip(used, results)]

    def maxima_at(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        maxima = np.empty(len(rows), np.float32)
        for own, values in self._by_shard(_predict, self.form, rows, cols, []):
            maxima[own] = values
        return maxima

    def rank_sums(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.sum([sums for _, sums in self._by_shard(_rank, self.schedule, rows, cols, self.find_blocks())], 0)
