"""The training loop: some steps, a check, perhaps a validation, and a word with whoever keeps the run."""

import math
import time
from typing import Any

import numpy as np

from tropdist._engine import usage
from tropdist._engine.evaluate import QUICK, Scorer, fit_offset
from tropdist._engine.problem import Problem
from tropdist._engine.state import State
from tropdist._engine.step import step
from tropdist._errors import DivergedError
from tropdist._forms import Arrays, Form
from tropdist._kernels import backend
from tropdist._kernels.interface import Array

_ROUND_SECONDS = 1.0  # steps are submitted in rounds, since each trip to the scheduler costs some 20 ms
_HUGE_LOSS = 1e6  # the data is standardized, so a sound run's mean loss is near 1 or below


class Keeper:
    """Hears of a run's progress. This one keeps nothing, as suits a trial."""

    curious = False  # whether it wants the metrics that choose nothing

    def next_stop(self, step: int) -> float:
        """The next step after which it must be called."""
        return math.inf

    def after_round(self, state: State, record: dict[str, Any]) -> None:
        pass


def is_finished(problem: Problem, state: State) -> bool:
    return state.progress.step >= problem.settings.steps or 0 < problem.settings.patience <= state.progress.stale


def train(problem: Problem, state: State, keeper: Keeper) -> None:
    settings, progress = problem.settings, state.progress
    size = 1
    while not is_finished(problem, state):
        began = time.perf_counter()
        validation = min((progress.step // settings.eval_every + 1) * settings.eval_every, settings.steps)
        count = int(min(progress.step + size, validation, keeper.next_stop(progress.step))) - progress.step
        record = advance(problem, state, count)
        size = min(max(int(_ROUND_SECONDS * count / (time.perf_counter() - began)), 1), 16 * size)
        if progress.step == validation:
            record |= _validate(problem, state, keeper.curious)
            if settings.sparse and is_finished(problem, state):
                state.best = usage.sparsify(problem, state.best)
        progress.seconds += time.perf_counter() - began
        keeper.after_round(state, {"step": progress.step, "seconds": round(progress.seconds, 3), **record})


def diverged(problem: Problem, step: int) -> DivergedError:
    s = problem.settings
    other = ", or --optimizer adam" if s.optimizer == "sgd" else ""
    return DivergedError(
        f"Training diverged by step {step}. Use a smaller --learning-rate than {s.learning_rate:.3g}{other}."
    )


def _sums(device: str, result: tuple[Array, Array, Array]) -> np.ndarray:
    return backend(device).to_host(result[2])


def advance(problem: Problem, state: State, count: int) -> dict[str, Any]:
    """Take `count` steps, and return their record."""
    began, runner, first = time.perf_counter(), problem.runner, state.progress.step
    shards = state.take()
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(first, first + count):
            results = None  # frees the last step's gradients before the next are allocated
            shards, results = step(problem, shards, k)
    sums = runner.map(
        "gradient-sums", _sums, [(problem.device, result) for result in results or ()], problem.grid.block_places
    )
    *groups, sums = runner.persist(*shards, sums)
    loss, weight, cells = np.sum(runner.gather(sums), axis=0)
    if not loss <= _HUGE_LOSS * weight:
        raise diverged(problem, first + count)
    groups = runner.detach(*groups, *state.best)
    state.put(problem, groups[: len(shards)])
    state.best, state.progress.step = groups[len(shards) :], first + count
    return {
        "loss": float(loss / weight) if weight else None,
        "entries_per_second": round(cells * count / (time.perf_counter() - began)),
    }


def _export_rows(device: str, form: Form, P: Array, offset: float, basis: np.ndarray | None) -> Arrays:
    with_constant = basis is not None and basis.shape[1] > form.dim  # regression's c, which belongs in A
    return form.export_rows(backend(device).to_host(P), offset + basis[:, -1] if with_constant else offset)  # type: ignore[index]


def _export_cols(device: str, form: Form, Q: Array, constants: Any, basis: np.ndarray | None) -> Arrays:
    to_host = backend(device).to_host
    return form.export_cols(to_host(Q), basis, to_host(constants[2]) if len(constants[2]) else None)


def keep_as_best(problem: Problem, state: State) -> None:
    shards, grid, head = state.shards(), problem.grid, (problem.device, problem.form)
    basis = shards.basis[0] if shards.basis else None
    state.best = []  # so that two best models are never held at once
    state.best = problem.runner.persist(
        grid.map_shards("keep", _export_rows, 0, [(*head, P, state.progress.offset, basis) for P in shards.P]),
        grid.map_shards(
            "keep", _export_cols, 1, [(*head, Q, own, basis) for Q, own in zip(shards.Q, problem.constants[1])]
        ),
    )
    state.progress.best_step, state.progress.best_offset = state.progress.step, state.progress.offset


def _validate(problem: Problem, state: State, curious: bool) -> dict[str, Any]:
    """Keep the model if it is the best so far on the validation part or, where that is empty, on the training part."""
    shards, progress = state.shards(), state.progress
    progress.offset = fit_offset(problem, shards.P, shards.Q, progress.offset)
    scorer = Scorer(problem, shards.P, shards.Q, problem.form, False, progress.offset)
    validation = scorer.rmse("validation", QUICK)
    error = scorer.rmse("train", QUICK) or 0.0 if validation is None else validation
    if not (error / problem.form.scale) ** 2 <= 1e6 * _HUGE_LOSS:
        raise diverged(problem, progress.step)
    if progress.best_error is None or error < progress.best_error:
        keep_as_best(problem, state)
        progress.best_error, progress.stale = error, 0
    elif validation is not None:
        progress.stale += 1
    record: dict[str, Any] = {"train_rmse" if validation is None else "rmse": error}
    if curious:
        if problem.dataset.implicit and validation is not None:
            ranks = scorer.ranks("validation", QUICK)
            record |= {name: ranks[name] for name in ("hr@10", "ndcg@10")}
        record["ineffective"] = usage.ineffective_share(problem, shards.P, shards.Q)
    return record
