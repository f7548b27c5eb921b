"""Which factor entries attain the max. The paper calls the others ineffective."""

from typing import Any

import numpy as np

from tropdist._cluster.runner import Ref
from tropdist._engine.evaluate import public_scorer
from tropdist._engine.grid import total
from tropdist._engine.problem import Problem
from tropdist._engine.step import gradient
from tropdist._forms import Arrays, Form
from tropdist._kernels import backend
from tropdist._kernels.interface import WINS, Cells, Rule


def _wins(problem: Problem, P: list[Ref], Q: list[Ref], cells: Cells, sides: tuple[int, ...]) -> list[list[list[Ref]]]:
    arguments = problem.device, problem.form.shape, cells._replace(weighted=False), Rule(WINS)
    results = problem.grid.map_blocks("evaluate", gradient, problem.blocks, P, Q, *arguments)
    return [problem.grid.partial_sums(results, side) for side in sides]


def _effective(device: str, form: Form, side: int, *parts: Any) -> np.ndarray:
    wins = backend(device).to_host(total(side, *parts))
    if form.model == "piecewise":
        return wins.reshape(len(wins), form.rank, -1)[:, :, form.dim] > 0
    return wins[:, : form.rank] > 0


def _count(device: str, form: Form, side: int, *parts: Any) -> tuple[int, int]:
    effective = _effective(device, form, side, *parts)
    return effective.size - int(effective.sum()), effective.size


def _sides(form: Form) -> tuple[int, ...]:
    """Only TMF's column factor is tropical."""
    return (0, 1) if form.model == "tmf" else (0,)


def ineffective_share(problem: Problem, P: list[Ref], Q: list[Ref]) -> float:
    """Over the training entries, and one step's sample of the unlisted cells."""
    cells, sides = problem.schedule.minibatch(0)._replace(batches=1), _sides(problem.form)
    counts = []
    for side, shards in zip(sides, _wins(problem, P, Q, cells, sides)):
        counts += problem.grid.map_shards(
            "evaluate", _count, side, [(problem.device, problem.form, side, *parts) for parts in shards]
        )
    idle, size = np.sum(problem.runner.gather(counts), axis=0)
    return float(idle / size)


def _pruned(arrays: Arrays, device: str, form: Form, side: int, *parts: Any) -> Arrays:
    effective = _effective(device, form, side, *parts)
    effective |= ~effective.any(
        axis=1, keepdims=True
    )  # an id without entries keeps its factors, and so its predictions
    name, keep = ("B", effective.T) if side else ("A", effective)
    return {**arrays, name: np.where(keep, arrays[name], np.float32(-form.sign * np.inf))}


def sparsify(problem: Problem, best: list[list[Ref]]) -> list[list[Ref]]:
    """Remove the entries that attain the max at no observed cell of any part, so that no fitted value changes."""
    scorer, sides, best = public_scorer(problem, problem.form, best), _sides(problem.form), list(best)
    for side, shards in zip(sides, _wins(problem, scorer.P, scorer.Q, Cells(implicit=problem.dataset.implicit), sides)):
        jobs = [(arrays, problem.device, problem.form, side, *parts) for arrays, parts in zip(best[side], shards)]
        best[side] = problem.grid.map_shards("evaluate", _pruned, side, jobs)
    return problem.runner.persist(*best)


def _infinite(arrays: Arrays, name: str) -> tuple[int, int]:
    return int(np.isinf(arrays[name]).sum()), arrays[name].size


def count_removed(problem: Problem, best: list[list[Ref]]) -> dict[str, int]:
    jobs = [[(arrays, "AB"[side]) for arrays in best[side]] for side in _sides(problem.form)]
    refs = [ref for side, own in enumerate(jobs) for ref in problem.grid.map_shards("evaluate", _infinite, side, own)]
    removed, size = np.sum(problem.runner.gather(refs), axis=0).tolist()
    return {"removed": removed, "of": size}
