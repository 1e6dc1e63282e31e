"""Maximising on a mesh that is kept fine enough for the estimates as they move."""

from dataclasses import replace
from typing import NamedTuple

from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

MESH_TOLERANCE = 0.005  # in log-likelihood: -2 log L is then right to the 0.01 that is printed
MESH_TARGET = 0.003  # leaves room for the finer mesh's own error
LEG = 25  # iterations before the mesh is first looked at again: most fits have converged by then
_MOST_MESHES = 4  # estimates that outrun so many are diverging


class MeshedOptimum(NamedTuple):
    """An optimum, the objective whose mesh it was found on, and that mesh's error there."""

    objective: Objective
    optimum: Optimum
    mesh_error: float = 0.0


def refine(
    objective: Objective, optimum: Optimum, target: float, settings: Settings
) -> MeshedOptimum:
    """Cut the mesh as the estimates need. If that changes it, they are no longer converged."""
    position = optimum.point.position
    diverging = optimum.boundary_work > 0
    again = optimum.converged and not diverging
    finer, error = objective.likelihood.refined(
        objective.coordinates.cells(position), target, diverging, again
    )
    if finer is not objective.likelihood:
        if settings.report:
            settings.report(f"Mesh refined to {finer.k_nodes:,} nodes")
        objective = replace(objective, likelihood=finer)
        optimum = replace(optimum, point=objective.at(position), converged=False)
    return MeshedOptimum(objective, optimum, error)


def maximise_on_mesh(start: MeshedOptimum, target: float, settings: Settings) -> MeshedOptimum:
    """Go on from an optimum in legs, so that the estimates cannot go far on a mesh's errors.

    Its iterations count towards the limit, and its curvature is used if it has had any.
    """
    leg = LEG if start.objective.likelihood.can_refine else settings.maxiter
    meshes = 0
    while True:
        objective, last, _ = start
        curvature = last.curvature if last.iterations else None
        limited = replace(settings, maxiter=max(min(leg, settings.maxiter - last.iterations), 0))
        found = maximise(
            objective, last.penalty, last.point, limited, curvature, last.boundary_work
        )
        stopped = found.converged or found.iterations < leg
        found = replace(found, iterations=last.iterations + found.iterations)
        start = refine(objective, found, target, settings)
        if start.objective is not objective:
            meshes += 1
        elif stopped:
            return start
        if found.iterations >= settings.maxiter or meshes > _MOST_MESHES:
            return start
