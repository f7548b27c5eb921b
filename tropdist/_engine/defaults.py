"""The value of every setting that the user left open. docs/models.md gives the same rules in words.

Temperatures, step sizes and shrinkage refer to standardized data (or to logits), so units never matter.
"""

import math
from dataclasses import replace
from typing import Any

from tropdist._data.dataset import Dataset
from tropdist._engine.settings import Settings
from tropdist._engine.survey import Survey
from tropdist._errors import TropdistError


def is_approximation(settings: Settings, dataset: Dataset) -> bool:
    """Every cell is known and trained on: there is nothing to predict, so the closest fit is the best."""
    return not dataset.implicit and dataset.entries == dataset.cells and settings.shares[0] == 1


def _fill(settings: Settings, **values: Any) -> Settings:
    return replace(settings, **{name: value for name, value in values.items() if getattr(settings, name) is None})


def _sizes(s: Settings, dataset: Dataset) -> Settings:
    smaller = min(len(dataset.rows), len(dataset.cols))
    usual = max(min(32 if dataset.implicit else 8, smaller // 2), 1)
    if dataset.features is not None:
        count = dataset.features["x"].type.list_size
        if s.model != "tc" or s.dim not in (None, count):
            raise TropdistError(f"--features needs --model tc, and sets --dim to the number of features ({count}).")
        return _fill(s, rank=8, dim=count)
    if s.model == "piecewise":
        return _fill(s, rank=2, dim=max(min(63 if dataset.implicit else 31, smaller // 2), 1))
    if s.model == "tc":
        s = _fill(s, rank=max(usual + usual // 4, s.dim or 0))
        return _fill(s, dim=max(5 * (s.rank or 1) // 8, 1))
    return _fill(s, rank=usual)


def _for_approximation(s: Settings) -> Settings:
    if s.rule != "anneal":
        s = _fill(s, optimizer="sgd", start="random" if s.model == "piecewise" else "faststmf", steps=20_000)
    # Many quick starts beat few slow ones.
    s = _fill(s, steps=max(round(1000 / math.sqrt(s.restarts)), 400), temperature=1.0, final_temperature=0.008)
    return _fill(s, shrinkage=0.0, bias_shrinkage=0.0, learning_rate=_adam_rate(s, 0.1))


def _for_implicit(s: Settings, dataset: Dataset) -> Settings:
    s = _fill(s, loss="logistic" if s.rule == "anneal" else "squared", batches=2 if dataset.entries < 300_000 else 4)
    per_step = dataset.entries / len(dataset.rows) / (s.batches or 1)
    s = _fill(s, negatives=max(round(2 * per_step / dataset.grid[1]), 8) * dataset.grid[1], bias_shrinkage=0.5)
    if s.model == "piecewise":
        s = _fill(
            s,
            shrinkage=20 * (dataset.entries / 1e5) ** 0.25,
            positive_weight=4.0,
            steps=200,
            temperature=0.5,
            final_temperature=0.05,
        )
        return _fill(s, learning_rate=_adam_rate(s, 0.03))
    s = _fill(s, shrinkage=(0.25 if s.model == "tc" else 0.35) * math.sqrt(35 / (s.rank or 1)), count_power=0.5)
    s = _fill(s, steps=400, temperature=1.0, final_temperature=0.3)
    return _fill(s, learning_rate=_adam_rate(s, 0.07 if s.model == "tc" else 0.15))


def _for_completion(s: Settings, dataset: Dataset) -> Settings:
    # Where no trials choose λ, it falls as the entries per factor entry grow.
    density = dataset.entries / (len(dataset.rows) + len(dataset.cols)) / (s.rank or 1)
    s = _fill(s, shrinkage=10.0 if s.model == "piecewise" else min(3.0, 5 / density), steps=400)
    shrinkage = s.shrinkage or 0
    s = _fill(s, bias_shrinkage=min(2 * shrinkage, 2.0 if s.model == "piecewise" else 8.0), temperature=0.7)
    s = _fill(s, final_temperature=min(0.008 + 0.005 * shrinkage, 0.1))
    return _fill(s, learning_rate=_adam_rate(s, 0.04))


def _adam_rate(s: Settings, rate: float) -> float | None:
    return None if s.optimizer == "sgd" else rate


def resolve(settings: Settings, dataset: Dataset, survey: Survey) -> Settings:
    s = _sizes(settings, dataset)
    if is_approximation(s, dataset):
        s = _for_approximation(s)
    else:
        s = _for_implicit(s, dataset) if dataset.implicit else _for_completion(s, dataset)
    s = _fill(s, loss="squared", optimizer="adam", start="random", count_power=0.0, positive_weight=1.0, negatives=0)
    # The paper's gradients are sums, so the busiest row bounds SGD's step. On its own 10 × 11 problem this gives 0.1.
    s = _fill(s, learning_rate=min(0.1, 1.1 / (survey.heaviest + (s.shrinkage or 0))))
    s = _fill(s, batches=1 if dataset.entries < 2_000_000 else 2, decay=0.0 if s.optimizer == "sgd" else 0.4)
    s = _fill(s, eval_every=max((s.steps or 0) // 10, 5), patience=0 if s.rule == "anneal" else 5)
    if s.init and settings.temperature is None:  # a hot start would melt what the old model learnt
        s = replace(s, temperature=s.final_temperature)
    return s
