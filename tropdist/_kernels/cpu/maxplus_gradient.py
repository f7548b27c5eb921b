"""Fused gradients of the max-plus models. Each pass over the components serves 8 entries of a row."""

from typing import Any

import numpy as np

from tropdist._kernels.cpu.cells import cell_lots, fill_row, lot
from tropdist._kernels.cpu.losses import loss_and_slope
from tropdist._kernels.cpu.selection import convert, count_equal, no_matches
from tropdist._kernels.cpu.simd import (
    all_above,
    exp,
    fma,
    fold,
    gather,
    helper,
    if_above,
    if_equal,
    kernel,
    lane_numbers,
    load,
    log,
    max_of,
    maximum,
    repeat,
    row_starts,
    scatter_add,
    spread,
    store,
    sum_of,
    take,
    tile_of,
    vector_of,
)
from tropdist._kernels.interface import FLUSH, LANES, SAFE, SQUARED, Cells, Rule, Shape


@helper
def true_max(P: Any, row: int, Q: Any, starts: Any) -> Any:
    best = tile_of(-np.inf)
    for k in range(0, Q.shape[1], LANES):
        best = maximum(load(P, row + k) + gather(Q, starts, k), best)
    return max_of(best)


@helper
def _deposit(dP: Any, row: int, dQ: Any, starts: Any, k: int, tile: Any) -> None:
    scatter_add(dQ, starts, k, tile)
    store(dP, row + k, load(dP, row + k) + fold(tile))


@kernel
def is_finite(X: Any, rank: int) -> bool:
    """Whether no component is −inf, which spares the hard rules their test for it."""
    for i in range(len(X)):
        for k in range(0, rank, LANES):
            if not all_above(if_above(rank - k, lane_numbers(), load(X, i * X.shape[1] + k), 0.0), -np.inf):
                return False
    return True


@helper
def _hard_pair(P: Any, row: int, Q: Any, dP: Any, dQ: Any, buffers: Any, tops: Any, m: int, epsilon: float) -> Any:
    """The squared loss at entries m and m + 1, where all is finite. Returns the number of maximizers in each lane."""
    cols, ys, ws = buffers[:3]
    width = Q.shape[1]
    j0, j1 = cols[np.uint64(m)] * width, cols[np.uint64(m + 1)] * width
    top0, y0, w0 = repeat(tops, m), repeat(ys, m), repeat(ws, m)
    top1, y1, w1 = repeat(tops, m + 1), repeat(ys, m + 1), repeat(ws, m + 1)
    small0, small1, count = w0 * epsilon, w1 * epsilon, no_matches()
    for k in range(0, width, LANES):
        z0, z1 = load(P, row + k) + load(Q, j0 + k), load(P, row + k) + load(Q, j1 + k)
        s0, s1 = if_equal(z0, top0, w0, small0), if_equal(z1, top1, w1, small1)
        count = count_equal(z0, top0, count_equal(z1, top1, count))
        store(dQ, j0 + k, fma(z0 - y0, s0, load(dQ, j0 + k)))
        store(dQ, j1 + k, fma(z1 - y1, s1, load(dQ, j1 + k)))
        store(dP, row + k, fma(z0 - y0, s0, fma(z1 - y1, s1, load(dP, row + k))))
    return count


@helper
def _hard_one(P: Any, row: int, Q: Any, dP: Any, dQ: Any, buffers: Any, tops: Any, m: int, rule: Rule) -> Any:
    """Any loss at entry m, with −inf allowed."""
    cols, ys, ws = buffers[:3]
    j, top, y, w, count = cols[m] * Q.shape[1], repeat(tops, m), repeat(ys, m), repeat(ws, m), no_matches()
    top_slope = loss_and_slope(rule.loss, top, y)[1]
    for k in range(0, Q.shape[1], LANES):
        z = load(P, row + k) + load(Q, j + k)
        slope = loss_and_slope(rule.loss, z, y)[1] if rule.epsilon else top_slope
        g = if_above(z, -np.inf, slope * if_equal(z, top, w, w * rule.epsilon), 0.0)
        count = count_equal(z, top, count)
        store(dQ, j + k, load(dQ, j + k) + g)
        store(dP, row + k, load(dP, row + k) + g)
    return count


@helper
def _settle_tie(P: Any, i: int, Q: Any, j: int, dP: Any, dQ: Any, top: Any, excess: Any, lots: int) -> None:
    """Every maximizer got the full residual. Take the excess back from all but the one with the highest lot."""
    winner = -1
    for l in range(Q.shape[1] if top > -np.inf else 0):
        if P[i, l] + Q[j, l] == top:
            loser = l
            if winner < 0 or lot(lots, l) > lot(lots, winner):
                winner, loser = l, winner
            if loser >= 0:
                dP[i, loser] -= excess
                dQ[j, loser] -= excess


@kernel
def hard(
    block: Any, strata: Any, cells: Cells, buffers: Any, first: int, last: int,
    P: Any, Q: Any, shape: Shape, rule: Rule, dP: Any, dQ: Any, finite: bool,
) -> Any:  # fmt: skip
    """GD and GDMN: each component gets its own residual, times 1 for the maximizer and ε for the others."""
    cols, ys, ws = buffers[:3]
    width = Q.shape[1]
    tops, excess = np.empty(len(cols), np.float32), np.empty(LANES, np.float32)
    total_loss, total_weight, total_cells = 0.0, 0.0, 0.0
    for i in range(first, last):
        n, row = fill_row(i, block, strata, cells, buffers), i * width
        row_loss, row_weight = vector_of(0.0), vector_of(0.0)
        for e in range(0, n, LANES):
            top, w = true_max(P, row, Q, row_starts(cols, e, width)), load(ws, e)
            store(tops, e, top)
            loss, slope = loss_and_slope(rule.loss, top, load(ys, e))
            row_loss, row_weight = fma(w, loss, row_loss), row_weight + w
            maximizers = vector_of(0.0)
            if finite and rule.loss == SQUARED:
                for m in range(e, e + LANES, 2):
                    maximizers = maximizers + convert(_hard_pair(P, row, Q, dP, dQ, buffers, tops, m, rule.epsilon))
            else:
                for m in range(e, e + LANES):
                    maximizers = maximizers + convert(_hard_one(P, row, Q, dP, dQ, buffers, tops, m, rule))
            if sum_of(maximizers) != LANES:
                store(excess, 0, slope * w * (1 - rule.epsilon))
                for m in range(e, min(e + LANES, n)):
                    lots = cell_lots(rule.tie_key, block[4][i], block[5][cols[m]])
                    _settle_tie(P, i, Q, cols[m], dP, dQ, tops[m], excess[m - e], lots)
        total_loss += sum_of(row_loss)
        total_weight += sum_of(row_weight)
        total_cells += n
    # The quick path lets the padding's −inf into the padding's gradient.
    for l in range(shape.rank, width):
        for i in range(first, last):
            dP[i, l] = 0
        for j in range(len(dQ)):
            dQ[j, l] = 0
    return total_loss, total_weight, total_cells


@helper
def _exponentiate_row(X: Any, i: int, rank: int, temperature: float, out: Any, at: int) -> Any:
    """Write exp((X[i] − max X[i]) / τ) to out[at:], and return the max."""
    width = X.shape[1]
    best = vector_of(-np.inf)
    for k in range(0, width, LANES):
        best = maximum(if_above(rank - k, lane_numbers(), load(X, i * width + k), -np.inf), best)
    top = max_of(best)
    for k in range(0, width, LANES):
        power = if_above(rank - k, lane_numbers(), (load(X, i * width + k) - top) * (1 / temperature), -np.inf)
        store(out, at + k, if_above(power, FLUSH, exp(power), 0.0))
    return top


@kernel
def exponentiate(Q: Any, rank: int, temperature: float, EQ: Any, tops: Any) -> None:
    for j in range(len(Q)):
        tops[j] = _exponentiate_row(Q, j, rank, temperature, EQ, j * Q.shape[1])


@kernel
def soft(
    block: Any, strata: Any, cells: Cells, buffers: Any, first: int, last: int,
    P: Any, Q: Any, shape: Shape, rule: Rule, dP: Any, dQ: Any, EQ: Any, col_tops: Any,
) -> Any:  # fmt: skip
    """Annealing: Σ_l exp((P_il + Q_jl)/τ) is a dot product of rows that are exponentiated once a step."""
    cols, ys, ws = buffers[:3]
    width, tau = Q.shape[1], rule.temperature
    EP = np.empty(width, np.float32)
    log_rank = np.log(shape.rank)
    total_loss, total_weight, total_cells = 0.0, 0.0, 0.0
    for i in range(first, last):
        n, row = fill_row(i, block, strata, cells, buffers), i * width
        row_top = _exponentiate_row(P, i, shape.rank, tau, EP, 0)
        row_loss, row_weight = vector_of(0.0), vector_of(0.0)
        for e in range(0, n, LANES):
            starts, w = row_starts(cols, e, width), load(ws, e)
            terms = tile_of(0.0)
            for k in range(0, width, LANES):
                terms = fma(load(EP, k), gather(EQ, starts, k), terms)
            total = sum_of(terms)
            safe = all_above(total, SAFE)
            top = take(col_tops, row_starts(cols, e, 1)) + row_top if safe else true_max(P, row, Q, starts)
            if not safe:
                terms, tops = tile_of(0.0), spread(top)
                for k in range(0, width, LANES):
                    terms = terms + exp((load(P, row + k) + gather(Q, starts, k) - tops) * (1 / tau))
                total = sum_of(terms)
            loss, slope = loss_and_slope(rule.loss, fma(log(total) - log_rank, tau, top), load(ys, e))
            row_loss, row_weight = fma(w, loss, row_loss), row_weight + w
            shares = spread(if_above(total, 0.0, slope * w / total, 0.0))
            if safe:
                for k in range(0, width, LANES):
                    _deposit(dP, row, dQ, starts, k, load(EP, k) * gather(EQ, starts, k) * shares)
            else:
                tops = spread(top)
                for k in range(0, width, LANES):
                    power = (load(P, row + k) + gather(Q, starts, k) - tops) * (1 / tau)
                    _deposit(dP, row, dQ, starts, k, exp(power) * shares)
        total_loss += sum_of(row_loss)
        total_weight += sum_of(row_weight)
        total_cells += n
    return total_loss, total_weight, total_cells
