"""A row vector times exp(A) where the power series would be too long.

Shapes are those of `uniformisation` at the boundary; inside, pieces come first,
as LAPACK and matmul want them.
"""

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.uniformisation import Propagated, series_length

_EIGEN_ERROR = 1e-9
EIGEN_NORM = 1e6  # above this, eigenvalues are too inexact to meet that error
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
    order = np.argsort(-norm)  # so that those still being squared are the first few
    restore, first = np.argsort(order), start.T[order]
    halvings = np.ceil(np.log2(norm[order] / _SCALED_NORM))
    shrink = 0.5 ** halvings[:, None, None]
    small = matrix.transpose(2, 0, 1)[order] * shrink
    identity = np.eye(len(start))
    power = identity + 0 * small
    horner = []
    for k in range(series_length(_SCALED_NORM, len(start)), 0, -1):
        horner.append((k, power))
        power = small @ power / k + identity

    squarings, log_scale = [], np.zeros(len(norm))
    for done in range(int(halvings[0])):
        root = power[: np.count_nonzero(halvings > done)].copy()
        product = root @ root
        size = np.einsum("nrs->n", product)[:, None, None]
        squarings.append(root / size)
        np.divide(product, size, out=power[: len(root)])
        log_scale[: len(root)] += log_scale[: len(root)] + np.log(size[:, 0, 0])

    def pullback(cotangent: Floats) -> tuple[Floats, Floats]:
        # The gradient by A is the transposed derivative of exp(A) along w v'.
        last = cotangent.T[order]
        direction = last[:, :, None] * first[:, None, :] * shrink
        change = np.zeros_like(small)
        for k, partial in horner:
            change = (direction @ partial + small @ change) / k
        for root in squarings:
            part = change[: len(root)]
            np.add(root @ part, part @ root, out=part)
        by_start = np.einsum("nrs,ns->nr", power, last)
        return by_start[restore].T, change[restore].transpose(2, 1, 0)

    end = np.einsum("nr,nrs->ns", first, power)
    return Propagated(end[restore].T, log_scale[restore], pullback)
