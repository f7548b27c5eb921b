"""A training run that lives in a RUN folder: starting it, keeping it safe, and resuming it."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from tropdist._cluster.connect import connect
from tropdist._cluster.options import Resources
from tropdist._cluster.runner import Runner
from tropdist._data import files, ingest
from tropdist._data.dataset import MANIFEST, Dataset
from tropdist._data.options import Preparing, Reading
from tropdist._engine import checkpoint, loop
from tropdist._engine.fit import Session
from tropdist._engine.problem import Problem
from tropdist._engine.schedule import Schedule
from tropdist._engine.selection import Selector
from tropdist._engine.settings import Settings
from tropdist._engine.state import State
from tropdist._errors import DamagedError, DivergedError, StoppedError, TropdistError
from tropdist._messages import Messages, Silence
from tropdist._options import flag
from tropdist._serving import scoring
from tropdist._store.claim import claim
from tropdist._store.folder import Location, StorageError
from tropdist._store.group import Group
from tropdist._store.options import Saving
from tropdist._store.run import Run

CHECKPOINT_SECONDS = 60
CHECKPOINT_PATIENCE = 30  # times the last checkpoint's duration, which keeps their cost near 3%
_PATHS = ("features", "init", "prepared", "test")


class Signals:
    """Ctrl-C and SIGTERM. While steps are running they wait for a checkpoint; otherwise, or if repeated, they stop at once."""

    def __init__(self) -> None:
        self.received = 0
        self.deferred = False

    def stop(self, what: str) -> StoppedError:
        return StoppedError(f"Stopped by {signal.Signals(self.received).name} {what}.", 128 + self.received)

    def _handle(self, number: int, frame: Any) -> None:
        repeated, self.received = self.received == number == signal.SIGINT, number
        if repeated or not self.deferred:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        except KeyboardInterrupt:
            self.received = self.received or signal.SIGINT
            raise self.stop("between checkpoints") from None
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


class RunSession(Session):
    def __init__(
        self, dataset: Dataset, runner: Runner, messages: Messages, run: Run, record: dict[str, Any], saving: Saving,
        signals: Signals, still_claimed: Callable[[], None],
    ) -> None:  # fmt: skip
        super().__init__(dataset, runner, messages, str(run.where))
        self.run, self.record, self.saving, self.signals, self.still_claimed = (
            run,
            record,
            saving,
            signals,
            still_claimed,
        )
        self.check = partial(checkpoint.problems_on, runner)
        self.verified: Group | None = None  # spares the first `begin` a second verification
        self._writer: checkpoint.Writer | None = None
        self._saved_at, self._save_seconds, self._written_at = time.monotonic(), 0.0, 0.0

    def selector(self) -> Selector:
        return Selector(
            self.dataset, self.runner, self.messages, self.old, self.run.read_trials(), self.run.write_trials
        )

    def resume(self, group: Group, steps: int | None) -> None:
        schedule = Schedule.from_record(group.content["schedule"])
        schedule = replace(schedule, settings=replace(schedule.settings, steps=steps or schedule.settings.steps))
        self.problem = self.runner.resiliently(
            lambda: Problem.set_up(self.dataset, schedule.settings, self.runner, schedule=schedule)
        )
        self.verified, self.trials, self.history = group, group.content["trials"], self.run.read_history()

    def begin(self) -> State:
        self.signals.deferred = False
        if self.signals.received:
            raise self.signals.stop("between checkpoints")
        group, self.verified = self.verified or self.run.latest(self.messages.warn, self.check), None
        if group is None:
            state = super().begin()
        else:
            state = checkpoint.restore(self.problem, group)
            if group.content["schedule"]["settings"]["steps"] < self.problem.settings.steps:
                state.progress.stale = 0  # the user asked for more, even if the run had stopped early
            self.messages.say(f"Resuming from step {state.progress.step}.")
        self.signals.deferred = not loop.is_finished(self.problem, state)
        return state

    def next_stop(self, step: int) -> float:
        every = self.saving.checkpoint_every
        return (step // every + 1) * every if every else math.inf

    def after_round(self, state: State, record: dict[str, Any]) -> None:
        step, finished = state.progress.step, loop.is_finished(self.problem, state)
        interval = (
            max(CHECKPOINT_SECONDS, CHECKPOINT_PATIENCE * self._save_seconds)
            if self.saving.checkpoint_seconds is None
            else self.saving.checkpoint_seconds
        )
        stopping = bool(self.signals.received)
        due = finished or stopping or self.next_stop(step - 1) == step or time.monotonic() - self._saved_at >= interval
        if due:
            self._save(state)
            record = {**record, "checkpoint": max(round(self._save_seconds, 3), 0.001)}
        super().after_round(state, record)
        if due or time.monotonic() - self._written_at > 5:
            self.run.write_history(self.history)
            self._written_at = time.monotonic()
        self.signals.deferred = not finished
        if stopping or (finished and self.signals.received):
            raise self.signals.stop(f"with a checkpoint at step {step}")

    def _save(self, state: State) -> None:
        began = time.monotonic()
        self._writer = self._writer or checkpoint.Writer(self.problem, {"run": self.record, "trials": self.trials})
        where = self.run.clear(state.progress.step)
        try:
            self._writer.write(where, state, self.still_claimed)
        except StorageError:
            with contextlib.suppress(StorageError):
                where.remove()  # gives the space back
            raise
        self.run.prune(self.saving.keep, self.check)
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - began
        state.progress.seconds += self._save_seconds


def _storable(path: str) -> str:
    """A path that still holds from another folder, or a URL without its credentials."""
    where = Location(path)
    return where.path if where.local else str(where)


def _check_unchanged(given: dict[str, Any], record: dict[str, Any], group: Group, where: Location) -> None:
    asked, settled = Settings.pick(record["options"]), group.content["schedule"]["settings"]
    wanted = Settings.pick({**record["options"], **given})
    for name in Settings.names():
        value = _storable(wanted.init) if name == "init" and wanted.init else getattr(wanted, name)
        same = value in (getattr(asked, name), settled.get(name)) or (name == "split" and wanted.shares == asked.shares)
        if not same and name != "steps":
            raise TropdistError(
                f"{where} was trained with {flag(name)} {settled.get(name)}, not {value}. Resume without the change, or "
                f"start a new --out, perhaps with --init {where}."
            )
    if "steps" in given and given["steps"] < settled["steps"] and given["steps"] != record["first_steps"]:
        raise TropdistError(
            f"{where} was started for {settled['steps']} steps. --steps may grow on resume, but not shrink."
        )


def _check_same_data(found: dict[str, Any], expected: dict[str, Any], where: Location) -> None:
    if found["fingerprint"] != expected["fingerprint"]:
        changes = [
            f"{name}: {expected[name]}, now {found[name]}"
            for name in found
            if found[name] != expected[name] and name != "fingerprint"
        ]
        raise TropdistError(
            f"The data differs from what {where} was trained on ({'; '.join(changes) or 'other ids or values'}). Resume with "
            f"the same data, or start a new --out with --init {where}."
        )


def _dataset(
    source: Location | None,
    options: dict[str, Any],
    run: Run,
    group: Group | None,
    runner: Runner,
    messages: Messages,
    storage: dict[str, Any],
) -> Dataset:
    """The prepared data if it is still right, and otherwise the source, parsed."""
    reading, preparing = Reading.pick(options), Preparing.pick(options)
    folder = Location(options["prepared"], storage) if options.get("prepared") else run.where / "data"
    if source is None:
        try:
            dataset = Dataset.open(folder)
        except DamagedError as error:
            raise DamagedError(
                f"{str(error).split('. Resume')[0]}. Resume with DATA on the command line, and it is prepared again."
            ) from None
    else:
        features = Location(preparing.features, storage) if preparing.features else None
        signature = ingest.signature(source, features, reading, preparing, runner)
        prepare = partial(ingest.ingest, source, reading, preparing, runner, features=features)
        if found := ingest.reusable(folder, signature, runner):
            messages.say(f"Using the prepared data in {folder}.")
            dataset = found
        elif (folder / MANIFEST).exists() and (group or options.get("prepared")):
            # Checkpoints rest on what the folder holds, so only the very same content may be written over it.
            trial = run.where / "data-check"
            try:
                dataset = prepare(messages, trial)
            finally:
                trial.remove()
            if group:
                _check_same_data(dataset.describe(), group.content["data"], run.where)
            elif dataset.fingerprint != Dataset.manifest(folder)["fingerprint"]:
                raise TropdistError(f"{folder} holds other prepared data. Choose another --prepared, or remove it.")
            if not (found := ingest.reusable(folder, None, runner)):
                found = prepare(Silence(), folder)
                found.commit(folder, signature)
            dataset = found
        else:
            (folder / MANIFEST).remove()
            dataset = prepare(messages, folder)
            dataset.commit(folder, signature)
    if group:
        _check_same_data(dataset.describe(), group.content["data"], run.where)
    return dataset


def _can_see(where: Location) -> bool:
    return where.exists()


def _check_workers_see(run: Run, runner: Runner) -> None:
    if runner.remote and not all(
        runner.gather(runner.map("survey", _can_see, [(run.record,)] * len(runner.memory_limits())))
    ):
        raise TropdistError(f"A worker cannot see {run.where}. Put --out on a shared file system or an object store.")


def _announce(session: RunSession) -> None:
    problem, say = session.problem, session.messages.say
    s, data, workers = problem.settings, session.dataset.describe(), len(session.runner.memory_limits())
    say(
        "Data: {rows:,} rows × {cols:,} columns, {entries:,} entries, {feedback} feedback, in {grid} blocks.".format(
            **data
        )
    )
    place = f"{workers} worker{'s' * (workers > 1)}" if session.runner.remote else "this process"
    size = f"rank {s.rank}" + (f", dim {s.dim}" if s.dim else "")
    say(
        f"Training {s.model} ({size}) by {s.rule} for {s.steps:,} steps on {place} ({problem.device}); memory: {problem.footprint}."
    )
    if workers > len(session.dataset.blocks):
        say(
            f"Only {len(session.dataset.blocks)} of the workers will have a block. A new run with --grid {workers}x1 would use them all."
        )


def _is_done(run: Run, group: Group, steps: int | None) -> dict[str, Any] | None:
    """The summary, if the run has ended and no more steps are wanted."""
    with contextlib.suppress(DamagedError, KeyError, TypeError):
        summary = run.summary.read_json()
        if summary["steps"] == group.content["progress"]["step"] and (steps or 0) <= summary["settings"]["steps"]:
            return summary
    return None


def _train(
    data: str | None, run: Run, given: dict[str, Any], resume: bool, messages: Messages, signals: Signals, claimed: Any
) -> dict[str, Any]:
    storage = given.get("storage_option", {})
    given = {name: value for name, value in given.items() if name != "storage_option"}
    record: dict[str, Any] = {"source": None, "options": {}, "first_steps": given.get("steps")}
    if not resume and run.has_results():
        raise TropdistError(f"{run.where} already holds a run. Add --resume to go on with it, or choose another --out.")
    with connect(Resources.pick(given), messages) as runner:
        runner.interrupted = lambda: bool(signals.received)
        group = (
            runner.resiliently(lambda: run.latest(messages.warn, partial(checkpoint.problems_on, runner)))
            if resume
            else None
        )
        if group or not data:
            record = run.read_record()
        if group:
            _check_unchanged(given, record, group, run.where)
        options = {
            **record["options"],
            **{name: value for name, value in given.items() if name not in Resources.names()},
        }
        if group:
            options["steps"] = max(
                given.get("steps", 0), record["options"].get("steps", 0), group.content["schedule"]["settings"]["steps"]
            )
        stored = {name: _storable(value) if name in _PATHS else value for name, value in options.items()}
        record = {**record, "source": _storable(data) if data else record["source"], "options": stored}
        rereads = data or not group or any(name in given for name in Reading.names() + Preparing.names())
        source = Location(data or record["source"], storage) if rereads else None
        if not group:
            run.write_record(record)
        _check_workers_see(run, runner)
        done = group and _is_done(run, group, options["steps"])
        if source or not done:
            dataset = runner.resiliently(lambda: _dataset(source, options, run, group, runner, messages, storage))
        if done:
            messages.say(f"{run.where} has already finished. Give more --steps to train it further.")
            return done

        saving = Saving.pick(options)
        held_out = _held_out(saving.test, dataset, Reading.pick(options), storage, messages)
        session = RunSession(dataset, runner, messages, run, record, saving, signals, claimed)
        if group:
            run.write_record(record)
            session.resume(group, options["steps"])
        else:
            session.plan(Settings.pick(options), storage)
        _announce(session)
        state, summary = session.finish()
        if held_out is not None:
            summary = scoring.with_test_file(summary, session.problem, state, held_out, messages)
    run.summary.write_json(summary)
    return summary


def _held_out(path: str | None, dataset: Dataset, reading: Reading, storage: dict[str, Any], messages: Messages) -> Any:
    """The user's test file, read before training so that a mistake in it costs nothing."""
    return None if path is None else ingest.read_entries(Location(path, storage), reading, dataset.implicit, messages)


def run_job(data: str | None, out: str, given: dict[str, Any], resume: bool, messages: Messages) -> dict[str, Any]:
    """Train into the folder `out`, and return the summary. `given` holds only the options that the user set."""
    for group in Resources, Saving, Reading, Preparing, *(() if resume else (Settings,)):
        group.pick(given)  # a mistake is reported before anything is written
    run, signals = Run(Location(out, given.get("storage_option"))), Signals()
    existed, is_run = run.where.exists(), run.where.is_folder() and run.exists()
    if existed and not run.where.is_folder():
        raise TropdistError(f"{run.where} is a file. Give --out a folder.")
    if not is_run and (names := run.foreign_names()):
        raise TropdistError(f"{run.where} is no run, and has its own {names[0]!r}. Choose another --out.")
    if not data and not (resume and is_run):
        raise TropdistError(
            f"There is no run to resume in {run.where}. Give DATA to start one."
            if resume
            else "Give DATA, the file to train on."
        )
    if data:
        files.list_files(Location(data, given.get("storage_option")))
    if given.get("test") and not run.has_results():
        given = {"split": "100/0/0", **given}
    with signals.caught(), claim(run.where) as claimed:
        try:
            return _train(data, run, given, resume, messages, signals, claimed)
        except DivergedError as error:
            kept = (
                f" The last good checkpoint is kept: a new --out can start from it with --init {run.where}."
                * run.has_results()
            )
            raise DivergedError(f"{error}{kept}") from None
        except StorageError as error:
            raise StoppedError(f"{error} Earlier checkpoints are intact.", 2) from None
        except TropdistError as error:
            if (
                not is_run
                and not isinstance(error, StoppedError)
                and not (run.where / "data" / MANIFEST).exists()
                and not run.has_results()
            ):
                run.discard(folder_too=not existed)
            raise
