"""Metrics on entries that the user held out."""

from typing import Any

import numpy as np
import pyarrow as pa

from tropdist._cluster.runner import Runner
from tropdist._data.vocabulary import Vocabulary
from tropdist._engine import checkpoint, evaluate, ranking
from tropdist._engine.problem import Problem
from tropdist._engine.schedule import Schedule
from tropdist._engine.state import State
from tropdist._errors import TropdistError
from tropdist._messages import Messages, Silence
from tropdist._serving.model import Predictor
from tropdist._serving.sharded import ShardedModel
from tropdist._serving.stored import Stored


def positions(vocabulary: Vocabulary, column: pa.ChunkedArray) -> np.ndarray:
    coded = column.chunk(0)
    return vocabulary.find(coded.dictionary)[coded.indices.to_numpy()]


def check_has_values(entries: pa.Table) -> None:
    if "value" not in entries.column_names:
        raise TropdistError(
            "These entries have no values, and the model's feedback is explicit. Name a --value-column."
        )


def score_entries(model: Predictor, entries: pa.Table, messages: Messages) -> dict[str, Any]:
    i, j = positions(model.rows, entries["row"]), positions(model.cols, entries["col"])
    known = (i >= 0) & (j >= 0)
    counts = {"entries": len(entries), "unknown": int((~known).sum())}
    if not known.any():
        remedy = "It knows none of the held-out entries, so check their ids and the order of the columns."
        for ids, side, kind in (model.rows, "row", "row"), (model.cols, "col", "column"):
            ids.require(entries[side].chunk(0)[:1].dictionary_decode(), kind, remedy)
    if counts["unknown"]:
        treatment = "left out" if model.schedule.implicit else "predicted by the training mean"
        messages.warn(
            f"{counts['unknown']:,} held-out entries have an id that training never saw, and were {treatment}."
        )
    if model.schedule.implicit:
        ranks = ranking.metrics(model.rank_sums(i[known], j[known]), model.schedule.settings.top)
        return {"rmse": None, **ranks, **counts}
    check_has_values(entries)
    predicted = np.full(len(i), model.mean)
    predicted[known] = model.scores_at(i[known], j[known])
    weights = entries["weight"].to_numpy() if "weight" in entries.column_names else None
    return {
        "rmse": float(np.sqrt(np.average((predicted - entries["value"].to_numpy()) ** 2, weights=weights))),
        **counts,
    }


def with_test_file(
    summary: dict[str, Any], problem: Problem, state: State, entries: pa.Table, messages: Messages
) -> dict[str, Any]:
    """The summary, with the user's own entries as the test part."""
    baselines = {
        name: {
            **summary["baselines"][name],
            "test": score_entries(ShardedModel.of(problem, shards, form), entries, Silence()),
        }
        for name, (form, shards) in evaluate.baselines(problem).items()
    }
    return {
        **summary,
        "test": score_entries(ShardedModel.of(problem, state.best), entries, messages),
        "baselines": baselines,
    }


def score_checkpoint(stored: Stored, runner: Runner) -> dict[str, Any]:
    """What the summary would say of an unfinished run's best model."""
    if "run" not in stored.group.content:
        raise TropdistError("This model has no split of its own. Give TEST, a file of held-out entries.")
    schedule = Schedule.from_record(stored.group.content["schedule"])
    problem = Problem.set_up(stored.dataset(), schedule.settings, runner, schedule=schedule)
    return evaluate.final_metrics(problem, checkpoint.restore(problem, stored.group).best)
