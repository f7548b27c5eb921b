"""Fused gradients of the max-plus models. Each pass over the components serves 8 entries of a row."""

from typing import Any

import numpy as np

from tropdist._kernels.cpu.cells import fill_row, lot
from tropdist._kernels.cpu.losses import logistic_slope, loss_and_slope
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
    row_starts,
    scatter_add,
    spread,
    store,
    sum_of,
    take,
    tile_of,
    vector_of,
)
from tropdist._kernels.interface import FLUSH, LANES, LOGISTIC, MAX_RANK, SAFE, Cells, Rule, Shape

_ONE_WINNER = 2 * MAX_RANK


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
def hard(
    block: Any, edges: Any, cells: Cells, buffers: Any, first: int, last: int,
    P: Any, Q: Any, shape: Shape, rule: Rule, dP: Any, dQ: Any,
) -> Any:  # fmt: skip
    """GD and GDMN: every component gets ε of its own residual, and the maximizer then gets the rest."""
    cols, ys, ws, _ = buffers
    row_keys, col_keys = block[4], block[5]
    width = Q.shape[1]
    codes, slopes = np.empty(LANES, np.float32), np.empty(LANES, np.float32)
    total_loss, total_weight, total_cells = 0.0, 0.0, 0.0
    for i in range(first, last):
        n, row = fill_row(i, block, edges, cells, buffers), i * width
        row_loss, row_weight = vector_of(0.0), vector_of(0.0)
        for e in range(0, n, LANES):
            starts, y, w = row_starts(cols, e, width), load(ys, e), load(ws, e)
            top = true_max(P, row, Q, starts)
            # Each maximizer l adds _ONE_WINNER + l, so one sum tells both the argmax and whether it is tied.
            tops, code, label = spread(top), tile_of(0.0), lane_numbers() + _ONE_WINNER
            for k in range(0, width, LANES):
                code = code + if_equal(load(P, row + k) + gather(Q, starts, k), tops, label)
                label = label + LANES
            store(codes, 0, sum_of(code) - _ONE_WINNER)
            loss, slope = loss_and_slope(rule.loss, top, y)
            row_loss, row_weight = fma(w, loss, row_loss), row_weight + w
            store(slopes, 0, if_above(top, -np.inf, slope * w * (1 - rule.epsilon), 0.0))
            if rule.epsilon != 0:
                targets, shares = spread(y), spread(w * rule.epsilon)
                if rule.loss == LOGISTIC:
                    for k in range(0, width, LANES):
                        z = load(P, row + k) + gather(Q, starts, k)
                        _deposit(dP, row, dQ, starts, k, if_above(z, -np.inf, logistic_slope(z, targets) * shares, 0.0))
                else:
                    for k in range(0, width, LANES):
                        residual = load(P, row + k) + gather(Q, starts, k) - targets
                        _deposit(dP, row, dQ, starts, k, if_above(residual, -np.inf, residual * shares, 0.0))
            for m in range(min(LANES, n - e)):
                j, winner = np.uint32(cols[e + m]), np.uint64(np.int64(codes[m]))
                if winner >= np.uint64(width):
                    winner = np.uint64(_break_tie(P, i, Q, j, shape.rank, rule.tie_key, row_keys[i], col_keys[j]))
                dP[i, winner] += slopes[m]
                dQ[j, winner] += slopes[m]
        total_loss += sum_of(row_loss)
        total_weight += sum_of(row_weight)
        total_cells += n
    return total_loss, total_weight, total_cells


@helper
def _break_tie(P: Any, i: int, Q: Any, j: Any, rank: int, tie_key: int, row_key: int, col_key: int) -> int:
    winner, top, best_lot = 0, np.float32(-np.inf), -1
    for l in range(rank):
        z = P[i, l] + Q[j, l]
        if z >= top:
            drawn = lot(tie_key, row_key, col_key, l)
            if z > top or drawn > best_lot:
                winner, top, best_lot = l, z, drawn
    return winner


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
    block: Any, edges: Any, cells: Cells, buffers: Any, first: int, last: int,
    P: Any, Q: Any, shape: Shape, rule: Rule, dP: Any, dQ: Any, EQ: Any, col_tops: Any,
) -> Any:  # fmt: skip
    """Annealing: Σ_l exp((P_il + Q_jl)/τ) is a dot product of rows that are exponentiated once a step."""
    cols, ys, ws, _ = buffers
    width, tau = Q.shape[1], rule.temperature
    EP = np.empty(width, np.float32)
    log_rank = np.log(shape.rank)
    total_loss, total_weight, total_cells = 0.0, 0.0, 0.0
    for i in range(first, last):
        n, row = fill_row(i, block, edges, cells, buffers), i * width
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
