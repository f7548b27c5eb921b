"""The block grid, and its stored form."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from tropdist._cluster.runner import Ref
from tropdist._data.vocabulary import Axis
from tropdist._errors import DamagedError
from tropdist._kernels.interface import Block
from tropdist._store.folder import Location, sealed, unsealed

FORMAT, VERSION = "tropdist prepared data", 1
MANIFEST = "prepared.json"
_TYPES = ("<i8", "<i8", "<i4", "<f4", "<f4", "<u4", "<u4")  # wide types first, so that every array is aligned


def to_ipc(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def from_ipc(data: np.ndarray) -> pa.Table:
    return pa.ipc.open_stream(pa.py_buffer(data)).read_all()


def block_bytes(block: Block) -> list[np.ndarray]:
    """The lengths of the block's arrays, and then the arrays."""
    arrays = [np.ascontiguousarray(array, kind) for array, kind in zip((block.col_counts, *block.arrays), _TYPES)]
    return [array.view(np.uint8) for array in (np.array([len(array) for array in arrays], "<i8"), *arrays)]


@contextlib.contextmanager
def _with_remedy() -> Iterator[None]:
    try:
        yield
    except DamagedError as error:
        raise DamagedError(f"{error}. Resume the run with its DATA given, which prepares it again.") from None


@dataclass(frozen=True)
class StoredBlock:
    where: Location
    checksum: str

    @_with_remedy()
    def load(self) -> Block:
        data = self.where.read_checked(self.checksum)
        start, arrays = 8 * len(_TYPES), []
        for length, kind in zip(data[:start].view("<i8").tolist(), _TYPES):
            arrays.append(np.frombuffer(data, kind, length, start))
            start += arrays[-1].nbytes
        block = Block(*arrays[1:], arrays[0])  # type: ignore[call-arg]
        _check_structure(block, self.where)
        return block


def _check_structure(block: Block, where: Location) -> None:
    """The kernels index without checks, and a checksum only shows that a file is what its manifest says."""
    n = len(block.cols)
    sound = (
        len(block.indptr) == block.shape[0] + 1
        and (block.indptr[0], block.indptr[-1]) == (0, n)
        and (np.diff(block.indptr) >= 0).all()
        and {len(block.values), len(block.weights)} <= {0, n}
        and block.cols.view(np.uint32).max(initial=0) < block.shape[1] == len(block.col_counts)
    )
    if not sound:
        raise DamagedError(f"{where} is no valid block")


def open_block(block: Block | StoredBlock) -> Block:
    return block.load() if isinstance(block, StoredBlock) else block


@dataclass
class Dataset:
    rows: Axis
    cols: Axis
    blocks: list[Ref]  # row after row; each is, or refers to, a Block or a StoredBlock
    block_entries: list[int]
    implicit: bool
    weighted: bool
    fingerprint: str  # of the content, whatever file it came from
    features: pa.Table | None = None  # tropical regression's X: an id and the features of each column

    @property
    def grid(self) -> tuple[int, int]:
        return len(self.rows.sizes), len(self.cols.sizes)

    @property
    def entries(self) -> int:
        return sum(self.block_entries)

    @property
    def cells(self) -> int:
        return len(self.rows) * len(self.cols)

    def describe(self) -> dict[str, Any]:
        return {
            "rows": len(self.rows),
            "cols": len(self.cols),
            "entries": self.entries,
            "feedback": "implicit" if self.implicit else "explicit",
            "grid": "{}x{}".format(*self.grid),
            "fingerprint": self.fingerprint,
        }

    def commit(self, folder: Location, signature: str) -> None:
        """Store what goes with the blocks, and last the manifest. `signature` stands for the source and its options."""
        tables = {
            name: pa.table({"id": axis.ids, "position": axis.positions, "count": axis.counts, "key": axis.keys})
            for name, axis in (("rows", self.rows), ("cols", self.cols))
        }
        if self.features is not None:
            tables["features"] = self.features
        content = {
            **self.describe(),
            "signature": signature,
            "weighted": self.weighted,
            "chunks": [self.rows.chunk, self.cols.chunk],
            "tables": {name: (folder / f"{name}.arrow").write(to_ipc(table)) for name, table in tables.items()},
            "blocks": [[block.checksum, n] for block, n in zip(self.blocks, self.block_entries)],
        }
        (folder / MANIFEST).write_json(sealed(FORMAT, VERSION, content))

    @staticmethod
    def manifest(folder: Location) -> dict[str, Any]:
        return unsealed((folder / MANIFEST).read_json(), FORMAT, VERSION, folder / MANIFEST)

    @classmethod
    @_with_remedy()
    def open(cls, folder: Location) -> "Dataset":
        content = cls.manifest(folder)
        names = [name for name in ("rows", "cols", "features") if name in content["tables"]]
        tables = {name: from_ipc((folder / f"{name}.arrow").read_checked(content["tables"][name])) for name in names}
        rows, cols = (
            Axis(
                table["id"].combine_chunks(), *(table[name].to_numpy() for name in ("position", "count", "key")), chunk
            )  # type: ignore[call-arg]
            for table, chunk in zip(tables.values(), content["chunks"])
        )
        blocks = [StoredBlock(block_file(folder, n), checksum) for n, (checksum, _) in enumerate(content["blocks"])]
        entries = [n for _, n in content["blocks"]]
        implicit = content["feedback"] == "implicit"
        return cls(
            rows, cols, blocks, entries, implicit, content["weighted"], content["fingerprint"], tables.get("features")
        )


def block_file(folder: Location, index: int) -> Location:
    return folder / f"block-{index:05d}.bin"
