"""SciPy's optimisers, under statsmodels' names, on the same objective as scoring."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import dense
from statsmodels_msm.optimisation.objective import Objective, Point
from statsmodels_msm.optimisation.penalty import Penalty
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

# SciPy's name, its options, and whether it uses the gradient.
METHODS: dict[str, tuple[str, dict[str, Any], bool]] = {
    "bfgs": ("BFGS", {"gtol": 1e-6}, True),
    "lbfgs": ("L-BFGS-B", {"gtol": 1e-6, "ftol": 1e-15}, True),
    "cg": ("CG", {"gtol": 1e-5}, True),
    "ncg": ("Newton-CG", {"xtol": 1e-7}, True),
    "newton": ("trust-exact", {"gtol": 1e-6}, True),
    "nm": ("Nelder-Mead", {"xatol": 1e-4, "fatol": 1e-8, "adaptive": True}, False),
    "powell": ("Powell", {"xtol": 1e-6, "ftol": 1e-13}, False),
}
_REACHED = 0.01  # standard errors from the optimum


def maximise_with(
    method: str, objective: Objective, penalty: Penalty, point: Point, settings: Settings
) -> Optimum:
    """Maximise from a point, in coordinates where M + J at the start is the identity."""
    name, options, uses_gradient = METHODS[method]
    size = len(point.position)
    mean_weight = objective.mean_weight
    values, vectors = np.linalg.eigh(dense(point.outer + penalty.matrix) / mean_weight)
    axes = vectors / np.sqrt(np.maximum(values, 1.0))

    def loss(x: Floats) -> tuple[float, Floats]:
        at = objective.at(point.position + axes @ x)
        if not at.finite:
            return 1e100, np.zeros(size)
        drop = point.loglike - at.loglike + penalty.value(at.position)
        return drop / mean_weight, (penalty.gradient(at.position) - at.score) @ axes / mean_weight

    def hessian(x: Floats) -> Floats:
        information = objective.information(point.position + axes @ x)
        return axes.T @ dense(information + penalty.matrix) @ axes / mean_weight

    options = {**options, "maxiter": settings.maxiter}
    if method == "nm":
        options["initial_simplex"] = np.vstack([np.zeros(size), np.eye(size)])
    found = optimize.minimize(
        loss if uses_gradient else lambda x: loss(x)[0],
        np.zeros(size),
        method=name,
        jac=uses_gradient or None,
        hess=hessian if method == "newton" else None,
        options=options,
    )
    end = objective.at(point.position + axes @ found.x)
    # SciPy's own flag says more about its tolerances than about the optimum.
    information = objective.information(end.position)
    verdict = maximise(objective, penalty, end, Settings(50), information)
    gain = verdict.value - (end.loglike - penalty.value(end.position))
    reached = verdict.converged and gain / mean_weight < _REACHED**2 / 2
    return replace(verdict, point=end, converged=reached, iterations=int(found.nit))
