"""The losses, on vectors and tiles."""

from typing import Any

from tropdist._kernels.cpu.simd import exp, fma, helper, if_above, log, maximum, vector_of
from tropdist._kernels.interface import LOGISTIC, SQUARED


@helper
def logistic_slope(z: Any, y: Any) -> Any:
    small = exp(0.0 - maximum(z, 0.0 - z))
    return if_above(z, 0.0, 1.0, small) / (1.0 + small) - fma(y, 0.5, 0.5)


@helper
def loss_and_slope(kind: int, z: Any, y: Any) -> Any:
    if kind == SQUARED:
        return (z - y) * (z - y) * 0.5, z - y
    if kind == LOGISTIC:
        softplus = maximum(z, 0.0) + log(1.0 + exp(0.0 - maximum(z, 0.0 - z)))
        return softplus - z * fma(y, 0.5, 0.5), logistic_slope(z, y)
    return vector_of(0.0), vector_of(1.0)
