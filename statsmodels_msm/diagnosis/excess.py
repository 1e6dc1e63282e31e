"""An excess over the background that the fit leaves just above zero.

On the log scale that is no boundary, so nothing is unidentified. Yet the likelihood is level all
the way down to zero, and falls steeply above: no standard error describes it.
"""

import numpy as np

from statsmodels_msm._messages import listing
from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.numerics.arrays import Floats, weighted_quantiles
from statsmodels_msm.specification.design import Design

_LIKE_ZERO = 0.5  # the error of the log of all excess deaths, which are then within two of zero
_VAGUE = 2.0  # that of one log excess: its upper limit is then 50 times the estimate
_MUCH = 0.25  # of the time at risk
_MOST_INTERVALS = 5000  # are plenty for a quantile


def slight_excesses(problem: PanelProblem, fit: FitOutput) -> list[str]:
    """Name the excess hazards that are too slight for their standard errors to mean much."""
    design = problem.spec.design
    graph = design.graph
    if not graph.background or not fit.converged:
        return []
    is_named = design.table(fit.undetermined.astype(float)).any(axis=1)
    names = [
        graph.rate_names[at]
        for at in np.flatnonzero(np.isin(graph.origin, graph.background) & ~is_named)
        if problem.panels.roughly(
            _is_slight, design, at, design.table(fit.params)[at], design.table(fit.root.T)[:, at]
        )
    ]
    note = (
        f"The excess of {listing(names, quote=False)} over the background cannot be told from "
        "zero. Any terms in it are fitted to a few deaths, and its standard errors allow far more "
        'excess than the data do. Keep its formula to "1", and take the intervals of predictions '
        "from draws=results.bootstrap()."
    )
    return [note] if names else []


def _is_slight(panel: Panel, design: Design, rate: int, coefficients: Floats, root: Floats) -> bool:
    """Say whether an excess is near zero in all, and vague for much of the time at risk."""
    graph = design.graph
    rows = panel.starts[panel.during[panel.starts, graph.reported[graph.expanded.source[rate]]]]
    rows = rows[:: len(rows) // _MOST_INTERVALS + 1]
    start, end = panel.time[[rows, rows + 1]]
    exposure = (end - start) * panel.weights[panel.subject[rows]]
    if not exposure.any():
        return False
    matrix = design_at(panel, design, rows, (start + end) / 2)
    log_excess = coefficients @ matrix
    deaths = exposure * np.exp(log_excess - log_excess.max())
    in_all = np.linalg.norm(root @ (matrix @ deaths)) / deaths.sum()
    variances = np.einsum("cn,cn->n", root.T @ root @ matrix, matrix)
    widest = weighted_quantiles(variances, exposure, 1 - _MUCH)
    return bool(in_all > _LIKE_ZERO and widest > _VAGUE**2)
