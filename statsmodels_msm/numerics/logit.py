"""A weighted multinomial logit, which statsmodels' own cannot fit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statsmodels_msm.numerics.arrays import Floats, Ints

_MOST_ITERATIONS = 100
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


def fit_logit(matrix: Floats, category: Ints, weights: Floats) -> Logit:
    """Maximise by Newton's method. The columns must be independent, and of like size."""
    seen = np.eye(category.max() + 1)[category, 1:]
    others = range(seen.shape[1])
    params = np.zeros(len(others) * matrix.shape[1])

    def loglike(at: Floats) -> float:
        chances = shares(at, matrix)[np.arange(len(matrix)), category]
        return float(weights @ np.log(chances.clip(1e-300)))

    for _ in range(_MOST_ITERATIONS):
        fitted = shares(params, matrix)[:, 1:]
        scores = ((seen - fitted)[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)
        spread = (
            weights[:, None, None] * fitted[:, :, None] * (np.eye(len(others)) - fitted[:, None])
        )
        information = np.block(
            [[matrix.T * spread[:, r, s] @ matrix for s in others] for r in others]
        )
        bread = np.linalg.inv(information + 1e-14 * weights.sum() * np.eye(len(params)))
        step = bread @ (weights @ scores)
        if step @ (weights @ scores) < _SETTLED * weights.mean():
            break
        before = loglike(params)
        while loglike(params + step) < before - _SETTLED * weights.sum():
            step = step / 2
        params = params + step
    return Logit(params, bread, scores)
