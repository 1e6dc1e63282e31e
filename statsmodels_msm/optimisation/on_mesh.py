"""Maximising on a mesh that is kept fine enough for the estimates as they move."""

from dataclasses import replace

from statsmodels_msm.optimisation.scoring import Optimum, Settings, maximise

MESH_TOLERANCE = 0.005  # in log-likelihood: -2 log L is then right to the 0.01 that is printed
MESH_TARGET = 0.003  # leaves room for the finer mesh's own error
LEG = 25  # iterations before the mesh is first looked at again: most fits have converged by then
_MOST_MESHES = 4  # estimates that outrun so many are diverging


def refine(optimum: Optimum, settings: Settings, target: float = MESH_TARGET) -> Optimum:
    """Cut the mesh as the estimates need. If that changes it, they are no longer converged."""
    objective, position = optimum.objective, optimum.point.position
    diverging = optimum.boundary_work > 0
    again = optimum.converged and not diverging
    coefficients = objective.coordinates.cells(position)
    finer, error = objective.likelihood.refined(coefficients, target, diverging, again)
    if finer is not objective.likelihood:
        if settings.report:
            settings.report(f"Mesh refined to {finer.k_nodes:,} nodes")
        objective = replace(objective, likelihood=finer)
        optimum = replace(
            optimum, objective=objective, point=objective.at(position), converged=False
        )
    return replace(optimum, mesh_error=error)


def maximise_on_mesh(last: Optimum, settings: Settings, target: float = MESH_TARGET) -> Optimum:
    """Go on from an optimum in legs, so that the estimates cannot go far on a mesh's errors.

    Its iterations count towards the limit, and its curvature is used if it has had any.
    """
    leg = LEG if last.objective.likelihood.can_refine else settings.maxiter
    meshes = 0
    while True:
        curvature = last.curvature if last.iterations else None
        limited = replace(settings, maxiter=max(min(leg, settings.maxiter - last.iterations), 0))
        found = maximise(replace(last, curvature=curvature), limited)
        stopped = found.converged or found.iterations < leg
        found = replace(found, iterations=last.iterations + found.iterations)
        last = refine(found, settings, target)
        if last.objective is not found.objective:
            meshes += 1
        elif stopped:
            return last
        if last.iterations >= settings.maxiter or meshes > _MOST_MESHES:
            return last
