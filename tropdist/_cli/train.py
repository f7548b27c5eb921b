"""`train` and `search`."""

import shlex
from typing import Any

import click

from tropdist._cli.flags import Command, flags, given, read_job
from tropdist._cluster.options import Resources
from tropdist._data.options import Preparing, Reading
from tropdist._engine.settings import Settings
from tropdist._errors import StoppedError
from tropdist._options import flag
from tropdist._store.options import Saving

_SECTIONS = {
    "Model and training": Settings,
    "Data": Preparing,
    "File format": Reading,
    "Cluster": Resources,
    "Saving": Saving,
}


def _training_command(function: Any) -> click.Command:
    for section, group in reversed(_SECTIONS.items()):
        function = flags(section, group)(function)
    for decorate in (
        click.option("--resume", is_flag=True, help="Go on from RUN's last checkpoint, or start if it has none."),
        click.option("--config", metavar="JOB.toml", help="A job file of options. Flags override it."),
        click.option("--out", metavar="RUN", required=True, help="The folder or URL for checkpoints and results."),
        click.argument("data", required=False),
    ):
        function = decorate(function)
    return click.command(cls=Command)(function)


def _resume_command(out: str, options: dict[str, Any]) -> str:
    """A run remembers its settings, but not its cluster or its credentials."""
    words = ["tropdist", "train", "--out", out, "--resume"]
    for name in Resources.names():
        if options.get(name) is True:
            words.append(flag(name))
        elif options.get(name, False) is not False:
            words += [flag(name), str(options[name])]
    return shlex.join(words) + " (and the same --storage-option)" * ("storage_option" in options)


def show_metrics(summary: dict[str, Any]) -> None:
    from tropdist._cli.terminal import show_table
    from tropdist._serving.metric_table import metric_rows

    names, rows = metric_rows(summary)
    show_table(["", "", *names], [(part, name, *values) for part, name, values in rows])


def _run(
    data: str | None, out: str, config: str | None, resume: bool, values: dict[str, Any], defaults: dict[str, Any]
) -> dict[str, Any]:
    from tropdist._cli.terminal import Terminal
    from tropdist._job.launch import run_job

    job = read_job(config, tuple(_SECTIONS.values()), values["storage_option"]) if config else {}
    options, terminal = {**defaults, **job, **given(values)}, Terminal()
    try:
        summary = run_job(data, out, options, resume, terminal)
    except StoppedError as error:
        raise StoppedError(f"{error}\nTo go on: {_resume_command(out, options)}", error.status) from None
    finally:
        terminal.close()
    terminal.say(
        f"Trained for {summary['steps']:,} steps in {summary['train_seconds']:.1f} s. "
        f"The model of step {summary['best_step']:,} is in {out}."
    )
    return summary


@_training_command
def train(data: str | None, out: str, config: str | None, resume: bool, **values: Any) -> None:
    """Fit a model to DATA: a file, folder, glob or URL of entries or of a matrix."""
    show_metrics(_run(data, out, config, resume, values, {}))


@_training_command
def search(data: str | None, out: str, config: str | None, resume: bool, **values: Any) -> None:
    """Choose the rank and the shrinkage on validation data, and then train.

    Without --search-ranks and --search-shrinkages, it tries ranks 4 to 64 and λ from 0.1 to 3.
    """
    from tropdist._cli.terminal import show, show_table

    defaults = {"search_ranks": "4,8,16,32,64", "search_shrinkages": "0.1,0.3,1,3"}
    if values["model"] == "piecewise":
        defaults = {"search_ranks": "1,2,3", "search_shrinkages": "3,10,30"}
    fixed = {"search_ranks": values["rank"], "search_shrinkages": values["shrinkage"]}
    summary = _run(
        data,
        out,
        config,
        resume,
        values,
        {name: text for name, text in defaults.items() if fixed[name] is None and data},
    )
    trials = sorted(summary["trials"], key=lambda trial: (trial["rmse"] is None, trial["rmse"]))
    show_table(
        ["rank", "shrinkage", "validation RMSE", "HR@10"],
        [(t["rank"], t["shrinkage"], t["rmse"], t.get("hr@10")) for t in trials],
    )
    show("")
    show_metrics(summary)
