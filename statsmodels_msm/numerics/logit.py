"""A weighted multinomial logit, which statsmodels' own cannot fit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Bools, Floats

_MOST_ITERATIONS = 100  # only an empty cell needs so many
_LONGEST_STEP = 2.0  # in log odds, where the likelihood need not be concave
_SETTLED = 1e-10  # the gain that a step promises, in a row's mean weight


class Logit(NamedTuple):
    """Coefficients of the log odds against the first category, flattened from (odds, columns)."""

    params: Floats
    bread: Floats  # the inverse of the information
    scores: Floats  # (rows, parameters), unweighted


def shares(params: Floats, matrix: Floats) -> Floats:
    """Return (..., rows, categories), for (..., parameters) and (rows, columns)."""
    odds = matrix @ params.reshape(*params.shape[:-1], -1, matrix.shape[1]).swapaxes(-1, -2)
    return special.softmax(np.concatenate([0 * odds[..., :1], odds], axis=-1), axis=-1)


def _information(matrix: Floats, chances: Floats, weights: Floats) -> Floats:
    """Return the variance of the score, if each row's category had these chances."""
    chances = chances[:, 1:]
    others = range(chances.shape[1])
    spread = weights[:, None, None] * chances[:, :, None] * (np.eye(len(others)) - chances[:, None])
    return np.block([[matrix.T * spread[:, r, s] @ matrix for s in others] for r in others])


def fit_logit(matrix: Floats, allowed: Bools, weights: Floats) -> Logit:
    """Maximise by Newton's method. The columns must be independent, and of like size.

    `allowed` is (rows, categories), and marks those that each row may be in.
    """
    params = np.zeros((allowed.shape[1] - 1) * matrix.shape[1])
    coarse = allowed.sum(axis=1) > 1

    def loglike(at: Floats) -> float:
        chances = np.sum(shares(at, matrix) * allowed, axis=1)
        return float(weights @ np.log(chances.clip(1e-300)))

    for _ in range(_MOST_ITERATIONS):
        fitted = shares(params, matrix)
        seen = fitted.clip(1e-300) * allowed
        seen /= seen.sum(axis=1, keepdims=True)
        scores = ((seen - fitted)[:, 1:, None] * matrix[:, None]).reshape(len(matrix), -1)
        lost = _information(matrix[coarse], seen[coarse], weights[coarse])
        # With coarse rows the curvature may have the wrong sign, far from the maximum.
        sizes, axes = np.linalg.eigh(_information(matrix, fitted, weights) - lost)
        bread = axes / (np.abs(sizes) + 1e-14 * weights.sum()) @ axes.T
        step = bread @ (weights @ scores)
        if step @ (weights @ scores) < _SETTLED * weights.mean():
            break
        if coarse.any():
            step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        before = loglike(params)
        while loglike(params + step) < before - _SETTLED * weights.sum():
            step = step / 2
        params = params + step
    return Logit(params, bread, scores)
