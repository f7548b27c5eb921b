"""A summary's metrics as one table, for the terminal and the report."""

from typing import Any


def metric_rows(summary: dict[str, Any]) -> tuple[list[str], list[tuple[str, str, list[float | None]]]]:
    """The metrics' names, and a line of figures for each part and for each baseline on it."""
    counts = ("rows_ranked", "entries", "unknown")
    lines = []
    for part in "train", "validation", "test":
        entrants = {
            "model": summary[part],
            **{name: parts[part] for name, parts in summary["baselines"].items() if part in parts},
        }
        lines += [(part, name.replace("_", " "), figures) for name, figures in entrants.items()]
    names = list(
        dict.fromkeys(
            name for *_, figures in lines for name, value in figures.items() if value is not None and name not in counts
        )
    )
    rows = [(part, name, [figures.get(metric) for metric in names]) for part, name, figures in lines]
    titles = [name.upper().replace("FULL_RECALL", "Full Recall").replace("FULL_", "Full ") for name in names]
    return titles, [row for row in rows if any(value is not None for value in row[2])]
