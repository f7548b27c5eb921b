"""Metrics, computed on the workers with the true max. Only sums reach the driver."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tropdist._cluster.runner import Ref
from tropdist._engine import ranking
from tropdist._engine.grid import SIDES
from tropdist._engine.problem import Problem, on_device
from tropdist._engine.survey import PARTS
from tropdist._forms import Arrays, Form
from tropdist._kernels import backend, streams
from tropdist._kernels.interface import Array, Cells, Shape


@dataclass(frozen=True)
class Effort:
    """Under implicit feedback a matrix may have far more cells than entries.

    Past these budgets, metrics use a sample.
    """

    error_cells: int
    ranked_cells: int

    def draws(self, problem: Problem) -> int:
        dataset = problem.dataset
        budget = max(self.error_cells, 2 * dataset.entries)
        return 0 if dataset.cells <= budget else max(budget // len(dataset.rows), 1)


QUICK, THOROUGH = Effort(2_000_000, 2_000_000), Effort(50_000_000, 2_000_000_000)


@dataclass(frozen=True)
class Scorer:
    """Factors on the workers, and the cells' targets in the same units."""

    problem: Problem
    P: list[Ref]
    Q: list[Ref]
    form: Form
    public: bool  # whether the factors are in the data's units, or in training's
    offset: float = 0.0

    def _cells(self, cells: Cells) -> Cells:
        return (
            cells._replace(shift=0.0, gain=float(self.form.sign)) if self.public and not self.form.logistic else cells
        )

    def sums(self, cells: Cells) -> np.ndarray:
        """Weighted sums of 1, the squared error, and the loss's first two derivatives."""
        p = self.problem
        arguments = p.device, self.form.shape, cells, self.form.loss, self.offset
        return np.sum(
            p.runner.gather(p.grid.map_blocks("evaluate", _errors, p.blocks, self.P, self.Q, *arguments)), axis=0
        )

    def rmse(self, part: str, effort: Effort) -> float | None:
        cells = self._cells(self.problem.schedule.part(part, effort.draws(self.problem)))
        weight, square, _, _ = self.sums(cells) if cells.low < cells.high else (0, 0, 0, 0)
        return math.sqrt(square / weight) / abs(cells.gain) if weight else None

    def ranks(self, part: str, effort: Effort) -> dict[str, Any]:
        p, top = self.problem, self.problem.settings.top
        cells = p.schedule.part(part)
        if cells.low == cells.high:
            return ranking.metrics(np.zeros(5), top)
        if effort.ranked_cells not in p.panels:
            share = max(effort.ranked_cells / p.dataset.cells, 100 / len(p.dataset.rows))
            key = streams.key(p.settings.seed, streams.SAMPLE)
            jobs = [(share, key, *(p.dataset.blocks[n] for n in blocks)) for blocks in p.grid.members[0]]
            (p.panels[effort.ranked_cells],) = p.runner.persist(p.grid.map_shards("evaluate", ranking.panel, 0, jobs))
        rest = p.device, self.form.shape, self.form.sign, cells, top, *self.Q
        jobs = [(sample, P, *rest) for sample, P in zip(p.panels[effort.ranked_cells], self.P)]
        return ranking.metrics(
            np.sum(p.runner.gather(p.grid.map_shards("evaluate", ranking.rank_part, 0, jobs)), axis=0), top
        )

    def metrics(self, part: str, effort: Effort) -> dict[str, Any]:
        ranked = self.ranks(part, effort) if self.problem.dataset.implicit and part != "train" else {}
        return {"rmse": self.rmse(part, effort), **ranked}


def _errors(
    block: Any, P: Array, Q: Array, device: str, shape: Shape, cells: Cells, loss: int, offset: float
) -> np.ndarray:
    kernels = backend(device)
    return kernels.to_host(kernels.errors(on_device(block, device), P, Q, shape, cells, loss, offset))


def fit_offset(problem: Problem, P: list[Ref], Q: list[Ref], offset: float) -> float:
    """The constant that best fits the true max to the training part, by Newton's method from the previous one."""
    s = problem.settings
    if s.rule != "anneal" and s.positive_weight == 1:
        return 0.0  # the paper's rules already fit the true max
    cells = problem.schedule.minibatch(0)._replace(listed_weight=1.0, weighted=not problem.dataset.implicit)
    for _ in range(10):
        _, _, slope, curvature = Scorer(problem, P, Q, problem.form, False, offset).sums(cells)
        change = -slope / curvature if curvature > 0 and math.isfinite(slope) else 0.0
        offset += float(np.clip(change, -1, 1) if problem.form.logistic else change)
        if not problem.form.logistic or abs(change) < 0.1:  # the error that is left is about its square
            break
    return offset


def _packed(device: str, form: Form, side: str, arrays: Arrays) -> Array:
    return backend(device).to_device(form.pack(side, arrays))


def public_scorer(problem: Problem, form: Form, shards: list[list[Ref]]) -> Scorer:
    """Scores exactly the numbers that the user gets."""
    jobs = [[(problem.device, form, SIDES[side], arrays) for arrays in shards[side]] for side in (0, 1)]
    P, Q = problem.runner.persist(*(problem.grid.map_shards("evaluate", _packed, side, jobs[side]) for side in (0, 1)))
    return Scorer(problem, P, Q, form, True)


def _means(side: int, wanted: int, margin: np.ndarray, mean: float) -> Arrays:
    means = np.divide(margin[:, 1], margin[:, 0], out=np.full(len(margin), mean), where=margin[:, 0] > 0) * (
        side == wanted
    )
    return {"B": means[None, :]} if side else {"A": means[:, None]}


def baselines(problem: Problem) -> dict[str, tuple[Form, list[list[Ref]]]]:
    """Each row's mean and each column's mean in the training part, as models of rank 1."""
    form, found, grid = Form("tmf", 1, 0, problem.form.sign, False, 0.0, 1.0), problem.survey, problem.grid

    def shards(wanted: int) -> list[list[Ref]]:
        jobs = [[(side, wanted, margin, found.mean) for margin in found.margins[side]] for side in (0, 1)]
        return problem.runner.persist(*(grid.map_shards("evaluate", _means, side, jobs[side]) for side in (0, 1)))

    names = {"popularity": 1} if problem.dataset.implicit else {"row_means": 0, "column_means": 1}
    return {name: (form, shards(wanted)) for name, wanted in names.items()}


def final_metrics(problem: Problem, best: list[list[Ref]]) -> dict[str, Any]:
    def score(parts: tuple[str, ...], form: Form, shards: list[list[Ref]]) -> dict[str, Any]:
        scorer = public_scorer(problem, form, shards)
        return {part: scorer.metrics(part, THOROUGH) for part in parts}

    return {
        **score(PARTS, problem.form, best),
        "rmse_is_sampled": problem.dataset.implicit and THOROUGH.draws(problem) > 0,
        "baselines": {name: score(PARTS[1:], *model) for name, model in baselines(problem).items()},
    }
