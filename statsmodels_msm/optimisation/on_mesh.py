"""Maximising on a mesh that is kept fine enough for the estimates as they move."""

from dataclasses import replace
from typing import NamedTuple

from statsmodels_msm.optimisation.objective import Objective
from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

LEG = 25  # iterations before the mesh is first looked at again
_MOST_MESHES = 4  # estimates that outrun so many, or half as many once far out, are running away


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
    cells = objective.coordinates.cells(position)
    runaway = optimum.boundary_work > 0
    finer, error = objective.likelihood.refined(
        cells, target, runaway=runaway, again=optimum.converged and not runaway
    )
    if finer is objective.likelihood:
        return MeshedOptimum(objective, optimum, error)
    if settings.report:
        settings.report(f"Mesh refined to {finer.k_nodes:,} nodes")
    objective = replace(objective, likelihood=finer)
    return MeshedOptimum(
        objective, replace(optimum, point=objective.at(position), converged=False), error
    )


def maximise_on_mesh(
    objective: Objective, optimum: Optimum, target: float, settings: Settings
) -> MeshedOptimum:
    """Go on from an optimum in legs, so that the estimates cannot go far on a mesh's errors.

    Its iterations count towards the limit, and its curvature is used if it has had any.
    """
    leg = LEG if objective.likelihood.meshed else settings.maxiter
    meshes = 0
    while True:
        done, curvature = optimum.iterations, optimum.curvature if optimum.iterations else None
        limited = replace(settings, maxiter=max(min(leg, settings.maxiter - done), 0))
        found = maximise(
            objective, optimum.penalty, optimum.point, limited, curvature, optimum.boundary_work
        )
        stopped = found.converged or found.iterations < leg
        found = replace(found, iterations=done + found.iterations)
        checked = refine(objective, found, target, settings)
        unchanged = checked.objective is objective
        meshes += (not unchanged) * (1 + found.diverged)
        if (unchanged and stopped) or found.iterations >= settings.maxiter or meshes > _MOST_MESHES:
            return checked
        objective, optimum, leg = checked.objective, checked.optimum, leg * (1 + unchanged)
