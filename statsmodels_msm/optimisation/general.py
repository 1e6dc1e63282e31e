"""SciPy's optimisers, under statsmodels' names, on the same objective as scoring."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.bordered import dense
from statsmodels_msm.optimisation.on_mesh import refine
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


def maximise_with(method: str, last: Optimum, position: Floats, settings: Settings) -> Optimum:
    """Maximise the last fit's objective from a position, and again on each finer mesh."""
    while True:
        found = _maximise(method, replace(last, point=last.objective.at(position)), settings)
        last = refine(found, settings)
        position = last.point.position
        if last.objective is found.objective or not found.converged:
            return last


def _maximise(method: str, start: Optimum, settings: Settings) -> Optimum:
    """Maximise on one mesh, in coordinates where M + J at the start is the identity."""
    name, options, uses_gradient = METHODS[method]
    objective, penalty, point = start.objective, start.penalty, start.point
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
    at_end = Optimum(objective, penalty, end, objective.information(end.position))
    verdict = maximise(at_end, Settings(50))
    reached = verdict.converged and (verdict.value - at_end.value) / mean_weight < _REACHED**2 / 2
    iterations = start.iterations + int(found.nit)
    return replace(verdict, point=end, converged=reached, iterations=iterations)
