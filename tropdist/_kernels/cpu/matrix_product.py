"""The max-plus matrix product, blocked as a BLAS would block an ordinary one."""

from typing import Any

import numpy as np

from tropdist._kernels.cpu.simd import WIDE, fma, helper, hidden_one, kernel, load_wide, maximum, pointer, store

PANEL = 2 * WIDE  # with 4 rows, a tile of the result fills 8 registers
SLAB = 128  # a packed slab of B, DEPTH × SLAB, stays in the second-level cache
DEPTH = 512


@helper
def _tile(A: Any, a: Any, packed: Any, b: int, depth: int, source: Any, s: Any, out: Any, o: Any) -> None:
    """out = source ∨ (4 rows of A ⊞ a packed panel). `a`, `s` and `o` hold the 4 rows' offsets."""
    c00, c01 = load_wide(source, s[0]), load_wide(source, s[0] + WIDE)
    c10, c11 = load_wide(source, s[1]), load_wide(source, s[1] + WIDE)
    c20, c21 = load_wide(source, s[2]), load_wide(source, s[2] + WIDE)
    c30, c31 = load_wide(source, s[3]), load_wide(source, s[3] + WIDE)
    a0, a1, a2, a3, one = pointer(A, a[0]), pointer(A, a[1]), pointer(A, a[2]), pointer(A, a[3]), hidden_one(A)
    for k in range(depth):
        left, right = load_wide(packed, b + k * PANEL), load_wide(packed, b + k * PANEL + WIDE)
        c00, c01 = maximum(c00, fma(a0[k], one, left)), maximum(c01, fma(a0[k], one, right))
        c10, c11 = maximum(c10, fma(a1[k], one, left)), maximum(c11, fma(a1[k], one, right))
        c20, c21 = maximum(c20, fma(a2[k], one, left)), maximum(c21, fma(a2[k], one, right))
        c30, c31 = maximum(c30, fma(a3[k], one, left)), maximum(c31, fma(a3[k], one, right))
    for at, low, high in ((o[0], c00, c01), (o[1], c10, c11), (o[2], c20, c21), (o[3], c30, c31)):
        store(out, at, low)
        store(out, at + WIDE, high)


@helper
def _offsets(rows: Any, stride: int, start: int) -> Any:
    return rows[0] * stride + start, rows[1] * stride + start, rows[2] * stride + start, rows[3] * stride + start


@kernel
def product(A: Any, B: Any, k_stride: int, j_stride: int, first: int, last: int, packed: Any, out: Any) -> None:
    """Columns first..last of A ⊞ B. B is flat, with B[k, j] at k·k_stride + j·j_stride."""
    rows, inner = A.shape
    n = out.shape[1]
    bottom, edge = np.full(PANEL, -np.inf, out.dtype), np.empty((4, PANEL), out.dtype)
    edge_rows = (0, PANEL, 2 * PANEL, 3 * PANEL)
    for slab in range(first, last, SLAB):
        stop = min(slab + SLAB, last)
        for k0 in range(0, inner, DEPTH):
            depth = min(DEPTH, inner - k0)
            for j0 in range(slab, stop, PANEL):
                for k in range(depth):
                    for j in range(PANEL):
                        source = (k0 + k) * k_stride + min(j0 + j, stop - 1) * j_stride
                        packed[np.uint64((j0 - slab) * depth + k * PANEL + j)] = B[np.uint64(source)]
            for i in range(0, rows, 4):
                four = (i, min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1))
                a = _offsets(four, inner, k0)
                for j0 in range(slab, stop, PANEL):
                    b, o = (j0 - slab) * depth, _offsets(four, n, j0)
                    if j0 + PANEL > stop:
                        _tile(A, a, packed, b, depth, bottom, (0, 0, 0, 0), edge, edge_rows)
                        for r in range(4):
                            for j in range(j0, stop):
                                out[four[r], j] = max(edge[r, j - j0], out[four[r], j]) if k0 else edge[r, j - j0]
                    elif k0:
                        _tile(A, a, packed, b, depth, out, o, out, o)
                    else:
                        _tile(A, a, packed, b, depth, bottom, (0, 0, 0, 0), out, o)
