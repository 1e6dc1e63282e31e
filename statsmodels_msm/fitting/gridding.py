"""How far the continuous grid would move a fit on another, from one Newton step."""

from dataclasses import replace

import numpy as np

from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.fitting.fit import observed_at, revisit
from statsmodels_msm.fitting.prepared import PreparedData
from statsmodels_msm.fitting.record import FitRecord
from statsmodels_msm.numerics.arrays import Floats

_MOST_CHAINS, _MOST_ROWS = 20_000, 1_000
_MATTERS = 0.4  # standard errors, at which a 95% interval covers 93%


def grid_shift(prepared: PreparedData, fit: FitRecord) -> Floats:
    """Return the change that the continuous grid would make to the parameters, roughly.

    The two grids' scores are compared on the same part of the data, so that its noise cancels.
    """
    (objective, position), count = revisit(prepared, fit), len(prepared.weights)
    count = count if prepared.effects else min(count, _MOST_CHAINS)
    continuous = prepared.regridded(replace(prepared.spec, grid="continuous"))
    fine, coarse = (one.thinned(count).at(position, False).score for one in (continuous, prepared))
    root = observed_at(objective, position, fit).root
    return prepared.coordinates.jacobian @ (root @ ((fine - coarse) @ root))


def grid_note(prepared: PreparedData, fit: FitRecord) -> str:
    """Say so if that moves a hazard by much, beside its standard error."""
    spec, panel, design = prepared.spec, prepared.panel, prepared.spec.design
    if not spec.grid_matters or spec.continuous or not fit.converged:
        return ""
    rows = panel.starts[:: len(panel.starts) // _MOST_ROWS + 1]
    weights = panel.weights[panel.subject[rows]]
    matrix = design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)
    shift, roots = design.table(grid_shift(prepared, fit)) @ matrix, design.table(fit.root.T)
    variance = np.einsum("rcu,cn,un->rn", np.einsum("krc,kru->rcu", roots, roots), matrix, matrix)
    counts = (variance > 0) & ~design.table(fit.undetermined.astype(float)).any(
        axis=1, keepdims=True
    )
    with np.errstate(all="ignore"):
        size = np.average(np.where(counts, shift**2 / variance, 0), axis=1, weights=weights) ** 0.5
    worst = int(size.argmax())
    if not size[worst] > _MATTERS:
        return ""
    typical = np.sqrt(np.average(shift[worst] ** 2, weights=weights / variance[worst].clip(1e-300)))
    return (
        f"The {'observed' if isinstance(spec.grid, str) else 'imposed'} grid is coarse for this "
        f"fit: "
        f"the continuous one would move the hazard of {spec.graph.rate_names[worst]} by about "
        f"{np.expm1(min(typical, 10)):.0%}, or {size[worst]:.1f} standard errors. Refit with "
        'grid="continuous" before reporting hazards or predictions.'
    )
