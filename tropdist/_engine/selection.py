"""Trials: whole short runs that choose the shrinkage, the rank or the start. They never see the test part."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

from tropdist._cluster.runner import Runner
from tropdist._data.dataset import Dataset
from tropdist._engine import defaults, loop
from tropdist._engine.evaluate import QUICK, public_scorer
from tropdist._engine.problem import Problem
from tropdist._engine.settings import Settings
from tropdist._engine.start import start
from tropdist._errors import DivergedError
from tropdist._messages import Messages
from tropdist._store.folder import digest
from tropdist._store.group import Group

_SMALL = 5_000_000  # entries up to which a trial is one task, and shrinkage is searched by default
_LADDER = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
_PIECEWISE_LADDER = (0.0, 0.03, 0.1, 0.3, 1.0, 2.0, 4.0, 7.0, 10.0, 14.0, 20.0, 30.0, 50.0, 100.0)


class Trial(NamedTuple):
    settings: Settings
    restart: int = 0


def _run(trial: Trial, dataset: Dataset, runner: Runner, old: Group | None) -> dict[str, Any]:
    problem = Problem.set_up(dataset, replace(trial.settings, sparse=False), runner, trial.restart)
    state = start(problem, old)
    result = {
        "rank": problem.settings.rank,
        "shrinkage": problem.settings.shrinkage,
        "restart": trial.restart,
        "rmse": None,
    }
    try:
        loop.train(problem, state, loop.Keeper())
    except DivergedError:
        return result
    if dataset.implicit and trial.settings.shares[1]:
        result["hr@10"] = public_scorer(problem, problem.form, state.best).ranks("validation", QUICK)["hr@10"]
    return {**result, "rmse": state.progress.best_error}


def _run_alone(trial: Trial, dataset: Dataset, device: str, old: Group | None, *blocks: Any) -> dict[str, Any]:
    return _run(trial, replace(dataset, blocks=list(blocks)), Runner(device), old)


class Selector:
    """Runs trials, each once: `results` may come from an interrupted run, and `on_result` may store them."""

    def __init__(
        self, dataset: Dataset, runner: Runner, messages: Messages, old: Group | None = None,
        results: dict[str, Any] | None = None, on_result: Callable[[dict[str, Any]], None] = lambda results: None,
    ) -> None:  # fmt: skip
        self.dataset, self.runner, self.messages, self.old, self.on_result = dataset, runner, messages, old, on_result
        self.results = results or {}
        self.tried: dict[str, Any] = {}

    def _name(self, trial: Trial) -> str:
        return digest([json.dumps([asdict(trial.settings), trial.restart, self.dataset.fingerprint]).encode()])

    def _batch(self, trials: Sequence[Trial]) -> list[dict[str, Any]]:
        runner, dataset = self.runner, self.dataset
        # Steps of a tiny problem are mostly Python, which threads cannot share.
        if dataset.entries > _SMALL or (not runner.remote and dataset.entries < 20_000):
            return [_run(trial, dataset, runner, self.old) for trial in trials]
        jobs = [(trial, replace(dataset, blocks=[]), runner.device, self.old, *dataset.blocks) for trial in trials]
        return runner.gather(runner.map("trial", _run_alone, jobs))

    def best(self, trials: Sequence[Trial]) -> Trial:
        waiting = [trial for trial in trials if self._name(trial) not in self.results]
        width = self.runner.slots() if self.dataset.entries <= _SMALL else 1
        for batch in (waiting[n : n + width] for n in range(0, len(waiting), width)):
            for trial, result in zip(batch, self.runner.resiliently(lambda batch=batch: self._batch(batch))):  # type: ignore[misc]
                self.results[self._name(trial)] = result
                outcome = "diverged" if result["rmse"] is None else f"RMSE {result['rmse']:.4g}"
                self.messages.say(
                    f"Tried rank {result['rank']}, shrinkage {result['shrinkage']:.3g}, start {trial.restart + 1}: "
                    f"{outcome}"
                )
            self.on_result(self.results)
        self.tried |= {name: self.results[name] for name in map(self._name, trials)}
        errors = [self.results[self._name(trial)]["rmse"] for trial in trials]
        return min(zip(trials, errors), key=lambda pair: float("inf") if pair[1] is None else pair[1])[0]

    def _climb(self, settings: Settings) -> Settings:
        """Walk the ladder of shrinkages from its middle, for as long as the validation error falls."""
        ladder, first = (_PIECEWISE_LADDER, 10.0) if settings.model == "piecewise" else (_LADDER, 1.0)
        rungs, here = [Trial(replace(settings, shrinkage=value)) for value in ladder], ladder.index(first)
        while (
            best := rungs.index(self.best([rungs[here], *rungs[max(here - 1, 0) : here], *rungs[here + 1 : here + 2]]))
        ) != here:
            here = best
        return rungs[here].settings

    def choose(self, settings: Settings) -> Trial:
        """Settle what `settings` leaves to trials."""
        dataset = self.dataset
        ranks, shrinkages = settings.candidates("search_ranks"), settings.candidates("search_shrinkages")
        predicts = not (dataset.implicit or defaults.is_approximation(settings, dataset))
        climb = settings.shrinkage is None and not shrinkages and predicts and dataset.entries <= _SMALL
        if climb or ranks or shrinkages:
            train, validation, test = settings.shares
            held = settings if validation else replace(settings, split=f"{0.85 * train!r}/{0.15 * train!r}/{test!r}")
            options = [
                replace(held, rank=rank, shrinkage=value)
                for rank in ranks or [held.rank]
                for value in shrinkages or [held.shrinkage]
            ]
            winner = self.best([Trial(self._climb(option) if climb else option) for option in options]).settings
            settings = replace(winner, split=settings.split)
        return (
            self.best([Trial(settings, n) for n in range(settings.restarts)])
            if settings.restarts > 1
            else Trial(settings)
        )
