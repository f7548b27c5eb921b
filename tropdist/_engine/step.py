"""One step of training: map, reduce, update, project. The same code runs in-process and on a cluster."""

from typing import Any

from tropdist._cluster.runner import Ref
from tropdist._engine.grid import total
from tropdist._engine.problem import Problem, on_device
from tropdist._engine.projection import project
from tropdist._engine.state import Shards
from tropdist._kernels import backend
from tropdist._kernels.interface import Array, Cells, Penalty, Rule, Shape, Update


def gradient(
    block: Any, P: Array, Q: Array, device: str, shape: Shape, cells: Cells, rule: Rule
) -> tuple[Array, Array, Array]:
    return backend(device).gradient(on_device(block, device), P, Q, shape, cells, rule)


def _reduce(
    device: str, side: int, X: Array, moments: Array, constants: Any, penalty: Penalty, update: Update, *parts: Any
) -> Array:
    return backend(device).accumulate(total(side, *parts), X, moments, constants[1], penalty, update)


def _update(device: str, X: Array, moments: Array, constants: Any, penalty: Penalty, update: Update) -> Array:
    return backend(device).apply(X, moments, constants[0], penalty, update)


def step(problem: Problem, shards: Shards, k: int) -> tuple[Shards, list[Ref]]:
    """The shards after step k (from 0), and each block's result, whose last item has its sums of loss and weight."""
    grid, schedule, device = problem.grid, problem.schedule, problem.device
    results = grid.map_blocks(
        "gradient",
        gradient,
        problem.blocks,
        shards.P,
        shards.Q,
        device,
        problem.form.shape,
        schedule.minibatch(k),
        schedule.rule(k),
    )
    factors, moments = [], []
    for side, (penalty, update) in enumerate(zip(schedule.penalties, schedule.updates(k))):
        # Workers wait for each other only at a shard that several blocks share. The rest can fill that wait.
        problem.runner.priority = int(grid.shape[1 - side] > 1)
        old, constants = shards[side], problem.constants[side]
        inputs = zip(old, shards[2 + side], constants, grid.partial_sums(results, side))
        jobs: list[tuple[Any, ...]] = [
            (device, side, X, M, own, penalty, update, *parts) for X, M, own, parts in inputs
        ]
        moments.append(grid.map_shards("reduce", _reduce, side, jobs))
        jobs = [(device, X, M, own, penalty, update) for X, M, own in zip(old, moments[side], constants)]
        factors.append(grid.map_shards("update", _update, side, jobs))
    Q, basis = project(problem, factors[1], moments[1]) if problem.form.model == "tc" else (factors[1], [])
    problem.runner.priority = 0
    return Shards(factors[0], Q, moments[0], moments[1], basis), results
