"""How far the estimates would move without each subject, from score residuals."""

import numpy as np
import pandas as pd

from statsmodels_msm.checks.check import Check
from statsmodels_msm.fitting.prepared import Sample
from statsmodels_msm.fitting.record import Fit
from statsmodels_msm.optimisation.covariance import observed_spread
from statsmodels_msm.plots.checks import draw_influence


def check_influence(sample: Sample, fit: Fit) -> Check:
    """Take one Newton step from the optimum, with each subject's score removed."""
    design, coordinates = sample.study.design, sample.coordinates
    likelihood, coefficients = sample.likelihood_at(fit.params)
    objective = sample.objective(likelihood)
    point = objective.at(coordinates.closest_to(coefficients))
    root = observed_spread(objective, point, objective.penalty(fit.smoothing.lambdas)).root
    scores = sample.subject_scores(
        objective.likelihood, coefficients, coordinates.cells.matrix @ root
    )
    scores *= sample.panel.weights[:, None]
    shown = [p for term in design.terms if not design.basis(term) for p in term.params]
    shown = [p for p in shown if not fit.undetermined[p] and not sample.study.parameters.fixed[p]]
    named_root = (coordinates.jacobian @ root)[shown]
    changes = scores @ (named_root.T / np.linalg.norm(named_root, axis=1))
    table = pd.DataFrame(changes, sample.panel.ids, [design.names[p] for p in shown])
    table.insert(0, "influence", np.sum(scores**2, axis=1))
    notes = [
        "Influence is the squared distance, in standard errors, that the estimates would move "
        "without the subject. Each other column is the estimate less what it would then be, "
        "in its own standard errors."
    ]
    return Check("Influence of each subject", table, draw_influence, notes)
