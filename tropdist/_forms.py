"""The models' two forms: the paper's A, B and X in the data's units, and the kernels' padded P and Q."""

from dataclasses import dataclass

import numpy as np

from tropdist import _threads
from tropdist._kernels.interface import LOGISTIC, SQUARED, Shape

Arrays = dict[str, np.ndarray]

# Each array's dimensions. "row" and "col" are the ones that are sharded.
DIMENSIONS: dict[str, dict[str, tuple[str, ...]]] = {
    "tmf": {"A": ("row", "component"), "B": ("component", "col")},
    "tc": {"A": ("row", "component"), "B": ("component", "dim"), "X": ("dim", "col")},
    "piecewise": {"A": ("row", "component"), "B": ("row", "component", "dim"), "X": ("dim", "col")},
}


@dataclass(frozen=True)
class Form:
    """Training fits (y − shift) / (sign · scale), so that no setting depends on the data's units or the semiring."""

    model: str
    rank: int
    dim: int
    sign: int  # −1 for min-plus, which is max-plus on the negated data
    logistic: bool
    shift: float
    scale: float

    @property
    def shape(self) -> Shape:
        return Shape(self.rank, self.dim if self.model == "piecewise" else 0)

    @property
    def loss(self) -> int:
        return LOGISTIC if self.logistic else SQUARED

    @property
    def units(self) -> tuple[float, float]:
        """A public score is units[0] + units[1] · (training score). Logistic models stay in logits."""
        return (0.0, float(self.sign)) if self.logistic else (self.shift, self.sign * self.scale)

    def names(self, side: str) -> list[str]:
        return [name for name, dimensions in DIMENSIONS[self.model].items() if ("row" in dimensions) == (side == "row")]

    def fitted(self, scores: np.ndarray) -> np.ndarray:
        """ŷ, from the kernels' max over `pack_rows` and `pack_cols`."""
        scores = scores.astype(np.float64) * self.sign
        return self.shift + self.scale * np.tanh(scores / 2) if self.logistic else scores

    def export_rows(self, P: np.ndarray, offset: float | np.ndarray) -> Arrays:
        origin, unit = self.units
        if self.model != "piecewise":
            return {"A": _single(origin + unit * (P[:, : self.rank].astype(np.float64) + offset))}
        pieces = P.reshape(len(P), self.rank, -1).astype(np.float64)
        return {
            "A": _single(origin + unit * (pieces[:, :, self.dim] + offset)),
            "B": _single(unit * pieces[:, :, : self.dim]),
        }

    @_threads.serial_blas
    def export_cols(self, Q: np.ndarray, basis: np.ndarray | None, features: np.ndarray | None = None) -> Arrays:
        """`basis` is TC's B from the last projection. Unless X is given, its columns are orthonormal and X = Bᵀ C."""
        unit = self.units[1]
        if self.model == "piecewise":
            return {"X": _single(Q[:, : self.dim].T)}
        if basis is None:
            return {"B": _single(unit * Q[:, : self.rank].T)}
        if features is not None:
            return {"B": _single(unit * basis[:, : self.dim]), "X": _single(features[:, : self.dim].T)}
        return {"B": _single(basis), "X": _single(unit * (Q[:, : self.rank] @ basis).T)}

    def pack_rows(self, arrays: Arrays, training_units: bool = False) -> np.ndarray:
        origin, unit = self.units if training_units else (0.0, float(self.sign))
        A = (arrays["A"] - origin) / unit
        if self.model != "piecewise":
            P = np.full((len(A), self.shape.row_width), -np.inf, np.float32)
            P[:, : self.rank] = A
            return P
        pieces = np.zeros((len(A), self.rank, self.shape.col_width), np.float32)
        pieces[:, :, : self.dim], pieces[:, :, self.dim] = arrays["B"] / unit, A
        return pieces.reshape(len(A), self.shape.row_width)

    @_threads.serial_blas
    def pack_cols(self, arrays: Arrays, training_units: bool = False) -> np.ndarray:
        Q = np.zeros((arrays["B" if self.model == "tmf" else "X"].shape[1], self.shape.col_width), np.float32)
        if self.model == "piecewise":
            Q[:, : self.dim], Q[:, self.dim] = arrays["X"].T, 1
        else:
            C = arrays["B"] if self.model == "tmf" else arrays["B"].astype(np.float64) @ arrays["X"]
            Q[:, : self.rank] = C.T / (self.units[1] if training_units else float(self.sign))
        return Q

    def pack(self, side: str, arrays: Arrays, training_units: bool = False) -> np.ndarray:
        return (self.pack_rows if side == "row" else self.pack_cols)(arrays, training_units)

    def take(self, side: str, arrays: Arrays, positions: np.ndarray) -> Arrays:
        """One side's arrays at some of its ids."""
        dimensions = DIMENSIONS[self.model]
        return {
            name: arrays[name].take(positions, dimensions[name].index(side))
            if side in dimensions[name]
            else arrays[name]
            for name in self.names(side)
        }

    def join(self, side: str, shards: list[Arrays]) -> Arrays:
        dimensions = DIMENSIONS[self.model]
        return {
            name: np.concatenate([s[name] for s in shards], dimensions[name].index(side))
            if side in dimensions[name]
            else shards[0][name]
            for name in self.names(side)
        }


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)
