"""Titles for ids, from a file such as MovieLens's u.item, movies.dat or movies.csv."""

from tropdist._data import columns, files
from tropdist._data.entries import Notes
from tropdist._data.options import Reading
from tropdist._errors import TropdistError
from tropdist._messages import Messages
from tropdist._store.folder import Location


def read_labels(where: Location, encoding: str | None, messages: Messages) -> dict[str, str]:
    """The id is the first field and the title the second, unless a header names them."""
    notes, labels, fields = Notes(), {}, None
    for lines in files.read_lines(where, Reading(encoding=encoding), notes):
        for row in lines.head(len(lines)):
            if len(row) < 2 or not any(row[1:]):
                continue
            if fields is None:
                fields = columns.label_fields(row) or (0, 1)
            if len(row) > max(fields):
                labels[row[fields[0]]] = row[fields[1]]
    if not labels:
        raise TropdistError(f"{where} has no labels. Give each line an id and then a title.")
    for warning in notes.warnings:
        messages.say(warning.replace("--encoding", "--labels-encoding"))
    return labels
