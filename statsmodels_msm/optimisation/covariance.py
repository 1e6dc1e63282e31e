"""Covariances of the estimates, and the directions that the data leave flat.

Everything is in the fit's coordinates, where constraints already hold. A flat
direction is held where the fit left it, so that the rest keep usable errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.numerics.threads import eigh
from statsmodels_msm.optimisation.objective import Objective, Penalty, Point
from statsmodels_msm.optimisation.scoring import FLAT, Optimum

COV_TYPES = ("opg", "oim", "robust", "cluster")
_SUSPECT, _WEAK = 1e-2, 1.0  # curvatures


class Covariance(NamedTuple):
    """A covariance as `root @ root.T`, and the flat directions that it leaves out."""

    root: Floats
    flat: Floats
    flat_curvature: Floats
    cov_type: str  # as computed: 'oim' stands in where M is singular
    bread: Floats | None = None  # of a sandwich: the root under the model


def observed_covariance(
    objective: Objective, point: Point, penalty: Penalty, stalled: bool = False
) -> Covariance:
    """Invert the penalised observed information, in the directions where it has any.

    A fit that `stalled` short of a maximum is held up by its weakest direction.
    """
    unit = objective.unit
    observed = objective.information(point.position) + penalty.matrix
    values, vectors = eigh(np.nan_to_num(observed) / unit)
    # Rounding in stiff pieces leaves an error in proportion to the largest curvature of the data.
    flat = values < FLAT + 1e-8 * point.outer.diagonal().max(initial=0) / unit
    flat[:1] |= stalled and values[0] < _WEAK
    kept = vectors[:, ~flat]
    root = (kept / np.sqrt(values[~flat] * unit)) @ kept.T
    return Covariance(root, vectors[:, flat], np.clip(values[flat], 1e-8, FLAT), "oim")


def estimate_covariance(
    objective: Objective, optimum: Optimum, cov_type: str, meat: Callable[[], Floats], stalled: bool
) -> Covariance:
    """Estimate the covariance. `meat` gives the outer products of independent scores."""
    outer = optimum.point.outer + optimum.penalty.matrix
    weakest = np.linalg.eigvalsh(outer).min(initial=np.inf) / objective.unit
    if cov_type == "opg" and not stalled and weakest > (_SUSPECT if optimum.converged else FLAT):
        return Covariance(_power(outer, -0.5), np.empty((len(outer), 0)), np.empty(0), cov_type)
    found = observed_covariance(objective, optimum.point, optimum.penalty, stalled)
    root = found.root
    if cov_type in ("robust", "cluster"):
        sandwich = root @ _power(root @ meat() @ root, 0.5)
        return found._replace(root=sandwich, cov_type=cov_type, bread=root)
    relative = root @ outer @ root + found.flat @ found.flat.T
    # With too few events a score is zero at the optimum, and M says nothing.
    if cov_type == "opg" and np.linalg.eigvalsh(relative).min(initial=1) > 1e-4:
        return found._replace(root=root @ _power(relative, -0.5), cov_type=cov_type)
    return found


def _power(matrix: Floats, exponent: float) -> Floats:
    """Return a symmetric power, which unlike eigenvectors has no arbitrary signs."""
    values, vectors = eigh(matrix)
    if exponent > 0:  # a root would magnify rounding into a variance, as with few clusters
        values = np.where(values > 1e-10 * values.max(initial=0), values, 0)
    return (vectors * values**exponent) @ vectors.T


def undetermined(rows: Floats, found: Covariance, unit: float) -> Bools:
    """Mark the linear functions whose variance comes mostly from flat directions."""
    loading = rows @ found.flat
    from_flat = np.sum(loading**2 / found.flat_curvature, axis=1)
    from_rest = np.sum((rows @ found.root) ** 2, axis=1) * unit
    real = np.sum(loading**2, axis=1) > 1e-10 * np.sum(rows**2, axis=1)
    mainly = np.sum(loading**2, axis=1) > 0.1 * np.sum(rows**2, axis=1)
    return np.asarray(mainly | (real & (from_flat > 10 * from_rest)))
