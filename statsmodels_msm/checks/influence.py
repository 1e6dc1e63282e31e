"""How far the estimates would move without each subject, from score residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_msm.checks.check import Check
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.plots.checks import draw_influence

_AT_ONCE = 5_000  # subjects, since with random effects each one's step is long


def check_influence(problem: PanelProblem, fit: FitOutput) -> Check:
    """Take one Newton step from the optimum, with each subject's score removed."""
    design = problem.spec.design
    coordinates = problem.parametrisation.coordinates
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)
    scores = problem.subject_scores(objective.likelihood, coordinates.cells(position))
    shown = [p for term in design.terms if not design.basis(term) for p in term.params]
    shown = [p for p in shown if not fit.undetermined[p] and not problem.spec.parameters.fixed[p]]
    named_root = coordinates.jacobian[shown] @ root
    onto = coordinates.cells.matrix @ root
    standard = named_root.T / np.linalg.norm(named_root, axis=1)
    if fit.by_design:  # whose covariance may be singular, and so gives no distance of its own
        spread = np.sqrt(fit.by_design.effect)
        onto = onto / spread
        standard = spread * named_root.T / fit.errors[shown]
    weights = problem.sampling.by_partition(lambda own: own.weights / own.copies)
    each = problem.by_unit(scores.derive(lambda own, by: sparse.diags(by) @ own, weights))
    found = problem.panels.gathered(each.derive(_influences, onto, standard))
    names = ["influence", *(design.names[p] for p in shown)]
    table = pd.DataFrame(found, problem.units, names)
    notes = [
        "Influence is the squared distance, in standard errors, that the estimates would move "
        "without the subject. Each other column is the estimate less what it would then be, "
        "in its own standard errors."
    ]
    if problem.sampling.design.ask(lambda own: own.copies.max() > 1):
        notes.append("Where a weight counts several subjects, one of them is left out.")
    if design.frailty:
        notes.append(f"Each row is of a whole level of {design.frailty.term}, left out together.")
    return Check("Influence of each subject", table, draw_influence, notes)


def _influences(scores: Any, onto: Floats, standard: Floats) -> Floats:
    parts = []
    for first in range(0, scores.shape[0], _AT_ONCE):
        steps = scores[first : first + _AT_ONCE] @ onto
        parts.append(np.column_stack([np.sum(steps**2, axis=1), steps @ standard]))
    return np.vstack(parts)
