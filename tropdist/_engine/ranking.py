"""Ranking metrics for implicit feedback. A tie never counts in the model's favour.

The paper's HR@10 draws one held-out positive and 100 held-out negatives per row. Here each positive is ranked among all
of its row's held-out negatives, and the hypergeometric law gives the exact mean over those draws, without their noise.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tropdist._data.dataset import open_block
from tropdist._forms import Form
from tropdist._kernels import backend, reference, streams
from tropdist._kernels.interface import Array, Block, Cells, Shape

DRAWN, CUTOFF = 100, 10
_TILE = 1 << 22  # cells that are scored at once


def pattern(block: Block) -> sp.csr_array:
    indptr = block.indptr.astype(np.int32) if len(block.cols) < 1 << 31 else block.indptr  # or SciPy widens the columns
    return sp.csr_array((np.ones(len(block.cols), bool), block.cols, indptr), block.shape)


def block_of(listed: Any, row_keys: np.ndarray, col_keys: np.ndarray) -> Block:
    listed.sort_indices()
    nothing = np.empty(0, np.float32)
    return Block(
        listed.indptr.astype(np.int64),
        listed.indices.astype(np.int32),
        nothing,
        nothing,
        row_keys,
        col_keys,
        np.empty(0),
    )


def panel(share: float, key: int, *blocks: Any) -> tuple[Block, np.ndarray]:
    """A random share of a row shard's rows, with their listed cells across all columns."""
    parts, col_keys = [], []
    for block in map(open_block, blocks):
        chosen = np.flatnonzero(streams.uniform(key, block.row_keys, 1)[:, 0] < share)
        parts.append(pattern(block)[chosen])
        col_keys.append(block.col_keys)
    return block_of(sp.hstack(parts, format="csr"), block.row_keys[chosen], np.concatenate(col_keys)), chosen


def _chance_of_place(ahead: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """For each positive, the chance that exactly 0, 1, … 9 of the drawn negatives are among those `ahead` of it."""
    log_factorial = np.concatenate([[0.0], np.cumsum(np.log(np.arange(1, rivals.max(initial=0) + 1)))])

    def log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
        possible = (k >= 0) & (k <= n)
        return np.where(
            possible, log_factorial[n] - log_factorial[k * possible] - log_factorial[(n - k) * possible], -np.inf
        )

    ahead, rivals, x = ahead[:, None], rivals[:, None], np.arange(CUTOFF)
    drawn = np.minimum(rivals, DRAWN)
    return np.exp(log_choose(ahead, x) + log_choose(rivals - ahead, drawn - x) - log_choose(rivals, drawn))


def _sums(rows: np.ndarray, ahead: np.ndarray, rivals: np.ndarray, top: int) -> np.ndarray:
    """Over the rows that have a positive: their number, and the sums of HR@10, NDCG@10, Recall@top and NDCG@top."""
    order = np.lexsort((ahead[:, 1], rows))
    rows, ahead = rows[order], ahead[order]
    positives = np.bincount(rows)[rows]
    chance = _chance_of_place(ahead[:, 0], rivals[rows]) / positives[:, None]
    place = (
        ahead[:, 1] + np.arange(len(rows)) - np.searchsorted(rows, rows)
    )  # the row's other positives also take places
    ideal = np.cumsum(1 / np.log2(np.arange(positives.max()) + 2))[np.minimum(positives, top) - 1]
    found = place < top
    sampled = chance.sum(), (chance / np.log2(np.arange(CUTOFF) + 2)).sum()
    return np.array(
        [len(np.unique(rows)), *sampled, (found / positives).sum(), (found / np.log2(place + 2) / ideal).sum()]
    )


def rank_sums(
    device: str, block: Block, targets: np.ndarray, P: Array, Q: Array, shape: Shape, sign: int, cells: Cells, top: int
) -> np.ndarray:
    """`_sums` for the listed entries `targets` of a host block. Listed cells are −1, so a lower ŷ is better."""
    kernels, sums = backend(device), np.zeros(5)
    resident, rows = block.moved(kernels.to_device), reference.entry_rows(block)[targets]
    step = max(_TILE // block.shape[1], 16)
    for first in range(0, block.shape[0], step):
        own = slice(*np.searchsorted(rows, [first, first + step]))
        if own.start < own.stop:
            costs = kernels.scores(P[first : first + step], Q, shape)
            counts = kernels.outranked(
                costs if sign > 0 else -costs, resident, first, cells, kernels.to_device(targets[own])
            )
            ahead, rivals = map(kernels.to_host, counts)
            sums += _sums(rows[own] - first, ahead, rivals, top)
    return sums


def rank_part(
    sample: tuple[Block, np.ndarray], P: Array, device: str, shape: Shape, sign: int, cells: Cells, top: int, *Q: Array
) -> np.ndarray:
    block, chosen = sample
    targets = np.flatnonzero(reference.in_part(block, cells, reference.entry_rows(block), block.cols))
    rows = P[backend(device).to_device(chosen)]
    return rank_sums(device, block, targets, rows, np.concatenate(Q) if len(Q) > 1 else Q[0], shape, sign, cells, top)


def held_out_sums(
    P: np.ndarray, Q: np.ndarray, seen: sp.csr_array, i: np.ndarray, j: np.ndarray, form: Form, top: int
) -> np.ndarray:
    """`_sums` for the interactions (i, j), each against all its row's cells that are neither among them nor `seen`."""
    rows, i = np.unique(i, return_inverse=True)
    held = sp.csr_array((np.ones(len(i), bool), (i, j)), (len(rows), len(Q)))
    marked = (2 * held.astype(np.int8) + seen[rows].astype(np.int8)).sorted_indices()
    block = block_of(marked, np.zeros(len(rows), np.uint32), np.zeros(len(Q), np.uint32))
    return rank_sums("cpu", block, np.flatnonzero(marked.data >= 2), P[rows], Q, form.shape, form.sign, Cells(), top)


def metrics(sums: np.ndarray, top: int) -> dict[str, Any]:
    names = "hr@10", "ndcg@10", f"full_recall@{top}", f"full_ndcg@{top}"
    return {
        **{name: float(total / sums[0]) if sums[0] else None for name, total in zip(names, sums[1:])},
        "rows_ranked": int(sums[0]),
    }
