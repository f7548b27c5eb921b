"""A row's minibatch: the cells that `reference.visit` lists, written to small buffers that stay in cache."""

from typing import Any

import numpy as np

from tropdist._kernels.cpu.simd import helper, mix
from tropdist._kernels.interface import LANES, Block, Cells
from tropdist._kernels.streams import GOLDEN


def row_buffers(block: Block, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """Room for one row's columns, targets and weights, and a mark for each column."""
    if "longest" not in block.memo:
        block.memo["longest"] = int(np.diff(block.indptr).max(initial=0))
    size = block.memo["longest"] + len(edges) + LANES
    marks = np.zeros(len(block.col_keys) if len(edges) else 0, np.int32)
    return np.empty(size, np.int32), np.empty(size, np.float32), np.empty(size, np.float32), marks


@helper
def in_part(cells: Cells, row_hash: int, col_key: int) -> Any:
    return np.uint64((mix(row_hash + col_key) >> 8) - cells.low) < np.uint64(cells.high - cells.low)


@helper
def fill_row(i: int, block: Any, edges: Any, cells: Cells, buffers: Any) -> int:
    """Write row i's cells, pad them with weight 0 to whole vectors, and return their number."""
    indptr, indices, values, weights, row_keys, col_keys = block
    cols, ys, ws, marks = buffers
    start, stop = indptr[i], indptr[i + 1]
    split = mix(row_keys[i] ^ cells.split_key)
    shift, gain = np.float32(cells.shift), np.float32(cells.gain)
    weight = np.float32(cells.listed_weight * cells.batches)
    weighted = cells.weighted and len(weights) > 0
    # Unsigned indices spare Numba's check for negative ones. A cell is always written, and kept by advancing n.
    n = np.uint64(0)
    first = start + (mix(row_keys[i] ^ cells.epoch_key) + cells.phase) % cells.batches
    for entry in range(first, stop, cells.batches):
        e = np.uint64(entry)
        cols[n] = indices[e]
        ys[n] = ((np.float32(-1) if cells.implicit else values[e]) - shift) * gain
        ws[n] = weight * weights[e] if weighted else weight
        n += np.uint64(in_part(cells, split, col_keys[np.uint32(indices[e])]))
    if cells.implicit:
        for entry in range(start, stop):
            marks[np.uint32(indices[np.uint64(entry)])] = i + 1
        draw = mix(row_keys[i] ^ cells.draw_key)
        for stratum in range(len(edges) - 1):
            low = np.uint32(edges[np.uint64(stratum)])
            width = edges[np.uint64(stratum + 1)] - low
            j = np.uint32(low + (mix(draw + col_keys[low]) * width >> 32))
            cols[n] = j
            ys[n] = (np.float32(1) - shift) * gain
            ws[n] = width
            n += np.uint64(in_part(cells, split, col_keys[j]) & (marks[j] != i + 1))
    count = np.int64(n)
    for pad in range(count, -(-count // LANES) * LANES):
        cols[pad], ys[pad], ws[pad] = cols[count - 1], ys[count - 1], 0
    return count


@helper
def lot(tie_key: int, row_key: int, col_key: int, l: int) -> int:
    """Among tied maximizers, the component with the highest lot wins."""
    return mix(mix(mix(row_key ^ tie_key) + col_key) + l * GOLDEN)
