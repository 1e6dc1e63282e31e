"""A row vector times exp(A) where the power series would be too long.

Shapes are those of `uniformisation` at the boundary; inside, pieces come first,
as LAPACK and matmul want them.
"""

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.uniformisation import Propagated, series_length

_EIGEN_ERROR = 1e-9
_SCALED_NORM = 0.25


def decompose(start: Floats, matrix: Floats, needed: Bools) -> tuple[Propagated, Bools]:
    """Propagate by eigendecomposition (Kalbfleisch and Lawless).

    Also says for which pieces the `needed` entries, and their gradient, can be
    trusted: not where A is nearly defective, or an entry is lost to cancellation.
    """
    values, vectors = np.linalg.eig(matrix.transpose(2, 0, 1))
    invertible = np.abs(np.linalg.det(vectors)) > 1e-100
    vectors[~invertible] = np.eye(len(start))
    inverse = np.linalg.inv(vectors)
    top = values.real.max(axis=1)
    values = values - top[:, None]
    left = np.einsum("rn,nrl->nl", start, vectors)
    end = np.einsum("nl,nls->sn", left * np.exp(values), inverse).real * needed

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        right = np.einsum("nls,sn->nl", inverse, cotangent)
        middle = left[:, :, None] * _divided_differences(values) * right[:, None, :]
        by_matrix = inverse.transpose(0, 2, 1) @ middle @ vectors.transpose(0, 2, 1)
        by_start = np.einsum("nrl,nl->rn", vectors, np.exp(values) * right)
        return np.maximum(by_start.real, 0), by_matrix.real.transpose(1, 2, 0)

    condition = np.abs(inverse).sum(axis=2).max(axis=1)
    error = np.finfo(float).eps * condition**2 * matrix.sum(axis=1).max(axis=0)
    smallest = np.where(needed, end, np.inf).min(axis=0)
    trusted = invertible & (error < _EIGEN_ERROR * smallest)
    return Propagated(end, top, pullback), trusted


def _divided_differences(values: Floats) -> Floats:
    """Return (exp(a) - exp(b)) / (a - b) for all pairs, without cancellation."""
    a, b = values[:, :, None], values[:, None, :]
    larger = np.where(a.real >= b.real, a, b)
    gap = np.where(a.real >= b.real, b - a, a - b)
    gap = np.where(np.abs(gap) < 1e-30, -1e-30, gap)
    return np.exp(larger) * np.expm1(gap) / gap


def square(start: Floats, matrix: Floats) -> Propagated:
    """Propagate by scaling and squaring, rescaling so that nothing overflows."""
    norm = np.maximum(matrix.sum(axis=1).max(axis=0), _SCALED_NORM)
    halvings = np.ceil(np.log2(norm / _SCALED_NORM))
    shrink = 0.5 ** halvings[:, None, None]
    small = matrix.transpose(2, 0, 1) * shrink
    identity = np.eye(len(start))
    power = np.broadcast_to(identity, small.shape)
    horner = []
    for k in range(series_length(_SCALED_NORM, len(start)), 0, -1):
        horner.append((k, power))
        power = identity + small @ power / k

    # A piece that needs fewer squarings than the rest is multiplied by I instead.
    squarings = []
    log_scale = np.zeros(len(norm))
    for done in range(int(halvings.max())):
        active = (halvings > done)[:, None, None]
        product = power @ np.where(active, power, identity)
        size = product.max(axis=(1, 2), keepdims=True)
        squarings.append((active, power, size))
        power = product / size
        log_scale = log_scale * (1 + active[:, 0, 0]) + np.log(size[:, 0, 0])

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        # The gradient by A is the transposed derivative of exp(A) along w v'.
        direction = cotangent.T[:, :, None] * start.T[:, None, :] * shrink
        change = np.zeros_like(small)
        for k, partial in horner:
            change = (direction @ partial + small @ change) / k
        for active, root, size in squarings:
            change = np.where(active, root @ change + change @ root, change) / size
        return np.einsum("nrs,sn->rn", power, cotangent), change.transpose(2, 1, 0)

    return Propagated(np.einsum("rn,nrs->sn", start, power), log_scale, pullback)
