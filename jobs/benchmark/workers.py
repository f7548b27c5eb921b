"""Two workers against one. Both clusters are up at once and take turns, so that the machine's moods hit both."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import get_task_stream

from jobs.benchmark.kernels import race
from tropdist import _threads
from tropdist._cluster.connect import connect
from tropdist._cluster.options import Resources
from tropdist._data.dataset import Dataset
from tropdist._engine import loop
from tropdist._engine.problem import Problem
from tropdist._engine.settings import Settings
from tropdist._engine.start import start
from tropdist._kernels import cpu
from tropdist._messages import Messages
from tropdist._store.folder import Location

TURNS = 6


def _ceiling(problem: Problem, P: np.ndarray, Q: np.ndarray) -> float:
    """What two cores give the bare kernel on one block, with no Dask and nothing shared."""
    block, schedule = problem.dataset.blocks[0].load(), problem.schedule

    def kernel(_: Any = None) -> None:
        cpu.gradient(block, P, Q, problem.form.shape, schedule.minibatch(0), schedule.rule(0))

    previous = _threads.limit(1)
    with ThreadPoolExecutor(2) as pool:
        t = race({"alone": kernel, "both": lambda: list(pool.map(kernel, range(2)))}, 2 * TURNS)
    _threads.limit(previous)
    return float(2 * np.median(t["alone"] / t["both"]))


def scaling(prepared: Path) -> Iterator[tuple[str, str]]:
    dataset = Dataset.open(Location(prepared))
    with (
        connect(Resources(workers=1, threads=1, dashboard_port=0), Messages()) as one,
        connect(Resources(workers=2, threads=1, dashboard_port=0), Messages()) as two,
    ):
        problems = {
            "one": Problem.set_up(dataset, Settings(rank=32), one),
            "two": Problem.set_up(dataset, Settings(rank=32), two),
        }
        states = {name: start(problem) for name, problem in problems.items()}
        steps: dict[str, Any] = {name: partial(loop.advance, problems[name], states[name], 1) for name in problems}
        with get_task_stream(two.client) as stream:  # type: ignore[attr-defined]
            t = race(steps, TURNS)
        shards = states["two"].shards()
        P, Q = two.gather([shards.P[0], shards.Q[0]])
    spans = sorted(
        (s["start"], s["stop"]) for task in stream.data for s in task["startstops"] if s["action"] == "compute"
    )
    timed = spans[len(spans) // (TURNS + 1) :]  # without the turn that warms up
    share = sum(stop - begin for begin, stop in timed) / (2 * t["two"].sum())
    yield (
        f"{dataset.entries / 1e6:.0f} M entries, {len(dataset.rows):,} × {len(dataset.cols):,}, rank 32, 2 workers",
        f"{np.median(t['one'] / t['two']):.2f}× one worker (the bare kernel: {_ceiling(problems['two'], P, Q):.2f}×); "
        f"{np.median(t['two']):.1f} s and {len(timed) / TURNS:.0f} tasks a step; "
        f"tasks {share:.0%} of the workers' time",
    )
