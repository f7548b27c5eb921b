"""TC's projection Π of C onto the matrices of rank at most p, with C never gathered.

The left singular vectors U of C are the eigenvectors of the m × m matrix C Cᵀ, which is a sum over C's shards. The
truncated SVD is then U Uᵀ C, shard by shard. The sum is taken in float64, so squaring costs a float32 C no accuracy.

Where X is given (tropical regression), C is instead projected onto {B X + c 1ᵀ} by least squares.
"""

from typing import Any

import numpy as np

from tropdist import _threads
from tropdist._cluster.runner import Ref
from tropdist._engine.problem import Problem
from tropdist._kernels import backend
from tropdist._kernels.interface import Array


def _products(device: str, Q: Array, constants: Any, moments: Array | None) -> list[np.ndarray]:
    kernels, (_, strength, features) = backend(device), constants
    if not len(features):
        return [kernels.to_host(kernels.cross(Q, Q, strength[:0]))]
    # Adam divided each column's gradient by √v. Projecting in that same metric keeps the loss's own minimum.
    weights = strength[:0] if moments is None else moments[:, Q.shape[1]] ** 0.5 + 1e-8
    return [kernels.to_host(kernels.cross(features, other, weights)) for other in (features, Q)]


@_threads.serial_blas
def _basis(rank: int, dim: int, *shards: list[np.ndarray]) -> np.ndarray:
    """B, as m × p. With given features it is m × (p + 1), and its last column is c."""
    sums = [sum(parts[1:], parts[0]) for parts in zip(*shards)]
    if not all(np.isfinite(matrix).all() for matrix in sums):
        return np.full((rank, dim + len(sums) - 1), np.nan)  # the loop reports the divergence
    if len(sums) == 2:
        size = np.sqrt(np.maximum(np.diag(sums[0]), 1e-300))[:, None]
        return (np.linalg.pinv(sums[0] / size / size.T, 1e-12, hermitian=True) @ (sums[1][:, :rank] / size) / size).T
    U = np.linalg.eigh(sums[0][:rank, :rank])[1][:, ::-1][:, :dim]
    U = U * np.sign(U[np.abs(U).argmax(axis=0), np.arange(U.shape[1])])
    return np.pad(U, ((0, 0), (0, dim - U.shape[1])))  # as in the paper, where p exceeds the rank


@_threads.serial_blas
def _apply(device: str, Q: Array, constants: Any, basis: np.ndarray) -> Array:
    kernels, features = backend(device), constants[2]
    B = np.zeros((Q.shape[1], basis.shape[1]))
    B[: len(basis)] = basis
    X, M = (features, B.T) if len(features) else (Q, B @ B.T)
    return kernels.multiply(X, kernels.to_device(np.ascontiguousarray(M, np.float32)))


def project(problem: Problem, Q: list[Ref], moments: list[Ref] | None = None) -> tuple[list[Ref], list[Ref]]:
    """The projected shards of Cᵀ, and the basis."""
    grid, device, constants = problem.grid, problem.device, problem.constants[1]
    metric = moments if moments and problem.settings.optimizer == "adam" else [None] * len(Q)
    products = grid.map_shards("project", _products, 1, [(device, *job) for job in zip(Q, constants, metric)])
    basis = problem.runner.call(
        "project", _basis, problem.form.rank, problem.form.dim, *products, place=grid.places[1][0]
    )
    return grid.map_shards("project", _apply, 1, [(device, *job, basis) for job in zip(Q, constants)]), [basis]
