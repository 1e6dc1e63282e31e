"""Covariances of the estimates, and the directions that the data leave flat.

Everything is in the fit's coordinates, where constraints already hold. A flat
direction is held where the fit left it, so that the rest keep usable errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.bordered import Eliminated, eliminate
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.scoring import FLAT, Optimum

COV_TYPES = ("opg", "oim", "robust", "cluster")
_SUSPECT = 1e-2  # a curvature of M so slight that the information must say whether it is flat
_WEAK = 1.0  # a curvature that leaves a standard error of 1 in log hazard


class Covariance(NamedTuple):
    """A covariance as `root @ root.T`, and the flat directions that it leaves out."""

    root: Floats
    flat: Floats
    flat_curvature: Floats
    cov_type: str  # as computed: 'oim' stands in where M is singular
    bread: Floats | None = None  # of a sandwich: the root under the model


def observed_covariance(optimum: Optimum) -> Covariance:
    """Invert the penalised observed information, in the directions where it has any."""
    return _lifted(*_observed(optimum, False))


def _observed(optimum: Optimum, stalled: bool) -> tuple[Covariance, Eliminated]:
    """Return that covariance for the head, and the way to extend it.

    A fit that `stalled` short of a maximum is held up by its weakest direction.
    """
    objective, penalty, point = optimum.objective, optimum.penalty, optimum.point
    mean_weight = objective.mean_weight
    parts = eliminate(objective.information(point.position) + penalty.matrix)
    values, vectors = eigh(np.nan_to_num(parts.schur) / mean_weight)
    # Rounding in stiff pieces leaves an error in proportion to the largest curvature of the data.
    flat = values < FLAT + 1e-8 * point.outer.diagonal().max(initial=0) / mean_weight
    # Beside vast counts a prior looks slight, but what it holds is not open.
    held = penalty.prior_curvature(parts.lift(vectors))
    flat &= (held < FLAT * min(mean_weight, 1)) | (np.abs(values * mean_weight - held) > held / 2)
    flat[:1] |= stalled and values[0] < _WEAK
    kept = vectors[:, ~flat]
    root = (kept / np.sqrt(values[~flat] * mean_weight)) @ kept.T
    return Covariance(root, vectors[:, flat], np.clip(values[flat], 1e-8, FLAT), "oim"), parts


def _lifted(found: Covariance, parts: Eliminated) -> Covariance:
    return found._replace(root=parts.root(found.root), flat=parts.lift(found.flat))


def estimate_covariance(
    optimum: Optimum, cov_type: str, meat: Callable[[], Floats], stalled: bool
) -> Covariance:
    """Estimate the covariance. `meat` gives the outer products of independent scores."""
    penalty = optimum.penalty
    by_scores = eliminate(optimum.point.outer + penalty.matrix)
    outer = by_scores.schur
    weakest = np.linalg.eigvalsh(outer).min(initial=np.inf) / optimum.objective.mean_weight
    if cov_type == "opg" and not stalled and weakest > (_SUSPECT if optimum.converged else FLAT):
        found = Covariance(
            symmetric_power(outer, -0.5), np.empty((len(outer), 0)), np.empty(0), cov_type
        )
        return _lifted(found, by_scores)
    found, parts = _observed(optimum, stalled)
    if cov_type in ("robust", "cluster"):
        found = _lifted(found, parts)
        # Random effects and priors stand for real variance, which no score shows.
        middle = meat() + penalty.prior_precision
        root = found.root
        sandwich = root @ symmetric_power(root.T @ middle @ root, 0.5)
        return found._replace(root=sandwich, cov_type=cov_type, bread=root)
    relative = found.root @ outer @ found.root + found.flat @ found.flat.T
    # With too few events a score is zero at the optimum, and M says nothing.
    if cov_type == "opg" and np.linalg.eigvalsh(relative).min(initial=1) > 1e-4:
        root = found.root @ symmetric_power(relative, -0.5)
        return _lifted(found._replace(root=root, cov_type=cov_type), by_scores)
    return _lifted(found, parts)


def symmetric_power(matrix: Floats, exponent: float) -> Floats:
    """Return a symmetric power, which unlike eigenvectors has no arbitrary signs."""
    values, vectors = eigh(matrix)
    if exponent > 0:  # a root would magnify rounding into a variance, as with few clusters
        values = np.where(values > 1e-10 * values.max(initial=0), values, 0)
    return (vectors * values**exponent) @ vectors.T


def undetermined(rows: Any, root: Floats, found: Covariance, mean_weight: float) -> Bools:
    """Mark the linear functions whose variance comes mostly from flat directions.

    `root` is that of their covariance.
    """
    loading = rows @ found.flat
    from_flat = np.sum(loading**2 / found.flat_curvature, axis=1)
    from_rest = np.einsum("pk,pk->p", root, root) * mean_weight
    length = (rows**2).sum(axis=1)
    real = np.sum(loading**2, axis=1) > 1e-10 * length
    mainly = np.sum(loading**2, axis=1) > 0.1 * length
    return np.asarray(mainly | (real & (from_flat > 10 * from_rest)))
