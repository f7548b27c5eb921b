"""The engine describes its work as batches of pure tasks, and a runner carries them out."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import psutil

from tropdist import _threads

Ref = Any  # a task's result: the value itself in-process, and a key or a future on a cluster
T = TypeVar("T")


class Runner:
    """Runs each task at once, on this process's threads. A small step takes microseconds, so it can afford no graph.

    A *place* is a number in [0, 1). Tasks at the same place run on the same worker.
    """

    remote = False

    def __init__(self, device: str = "cpu") -> None:
        self.device = device
        self.priority = 0  # of the tasks that are added next; among those that are ready, a higher one runs first
        self.interrupted: Callable[[], bool] = lambda: False

    def map(
        self, name: str, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], places: Sequence[float] = ()
    ) -> list[Ref]:
        """function(*job) for each job. A job may hold refs. Without places, the jobs are spread evenly."""
        if len(jobs) == 1 or self.device == "cuda":
            return [function(*job) for job in jobs]
        return list(_threads.ordered_map(lambda job: function(*job), jobs))

    def call(self, name: str, function: Callable[..., Any], *job: Any, place: float = 0.0) -> Ref:
        return self.map(name, function, [job], [place])[0]

    def together(self, place: float, other: float) -> bool:
        return True

    def persist(self, *groups: Sequence[Ref]) -> list[list[Ref]]:
        """Compute these refs, and return refs that later tasks can use. All other pending refs end here."""
        return [list(group) for group in groups]

    def gather(self, refs: Sequence[Ref]) -> list[Any]:
        return list(refs)

    def detach(self, *groups: Sequence[Ref]) -> list[list[Ref]]:
        """The same values, without the record of how they were computed, once that record is long."""
        return [list(group) for group in groups]

    def resiliently(self, action: Callable[[], T], progress: Callable[[], int] = int) -> T:
        """Call `action` again whenever a lost worker took its results away."""
        return action()

    def slots(self) -> int:
        """How many tasks can run at once."""
        return _threads.count() if self.device == "cpu" else 1

    def memory_limits(self) -> list[int]:
        """The host memory of each worker."""
        return [psutil.virtual_memory().total]

    def publish(self, run: str, records: list[dict[str, Any]]) -> None:
        """Add records to the run's dashboard page."""
