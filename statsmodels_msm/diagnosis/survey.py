"""A fit under a survey's design: the choice of lambda, and the covariance.

Variances are worked out along the columns of the bread, a root of (H + J)^-1. There the model's
covariance is the identity, and the design's is the `spread`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from statsmodels_msm._messages import counted, listing, warn
from statsmodels_msm.diagnosis.sampling import count_units
from statsmodels_msm.exceptions import IdentificationWarning
from statsmodels_msm.fitting.options import Plan, SmoothingPlan
from statsmodels_msm.fitting.output import DesignErrors
from statsmodels_msm.fitting.solving import Solution, covariance, score_products, solve
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.replicates import Refit, ReplicateFits
from statsmodels_msm.likelihood.surveys import ReplicateSampling
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.optimisation.covariance import Covariance, symmetric_power, undetermined
from statsmodels_msm.optimisation.scoring import Optimum
from statsmodels_msm.starting.hidden import starting_values

_LEAST_EFFECT = 0.1  # a smaller one comes of too few units, and would leave curves unsmoothed
_FEW_UNITS = 20  # with more, t is close to the normal whatever their number


class SurveyFit(NamedTuple):
    """The solution, its covariance, what tests need of the design, and what to say."""

    solution: Solution
    errors: Covariance
    by_design: DesignErrors
    notes: list[str]


def under_design(problem: PanelProblem, solution: Solution) -> SurveyFit:
    """Go on from a fit that took the weights, of mean 1, as counts."""
    chosen = ~np.array(solution.plan.smoothing.are_fixed, dtype=bool)
    effect = 1.0
    if chosen.any() and solution.trial.optimum.converged:
        bread = covariance(problem, solution).root
        spread = _linearised(problem, solution, bread)
        effect = max(_mean_effect(solution.trial.optimum, bread, spread), _LEAST_EFFECT)
        solution = _chosen_again(problem, solution, effect)
    optimum = solution.trial.optimum
    model = covariance(problem, solution)
    bread = model.root
    # Short of the maximum, refits would measure the way that is left to go.
    if isinstance(problem.sampling, ReplicateSampling) and optimum.converged:
        refits = ReplicateFits(problem, solution).run(solution.plan.executor)
        steps = np.array([one.position for one in refits]) - optimum.point.position
        curvature = optimum.objective.information(optimum.point.position) + optimum.penalty.matrix
        along = steps @ (curvature @ bread)
        spread = (along.T * problem.sampling.scales) @ along
        notes = _report_failures(problem, optimum, model, refits)
    else:
        spread = _linearised(problem, solution, bread)
        notes = _unequal_units(problem)
    # A prior stands for real variance, and a chosen penalty for the bias of smoothing.
    of_chosen = optimum.objective.penalty(np.where(chosen, solution.trial.lambdas, 0))
    prior = of_chosen.prior_precision
    unseen = bread.T @ (prior + effect * (of_chosen.matrix - prior)) @ bread
    errors = model._replace(
        root=bread @ symmetric_power(spread + unseen, 0.5), cov_type="survey", bread=bread
    )
    named = optimum.objective.coordinates.jacobian @ bread
    summary = problem.sampling.summary
    counts = summary.strata, summary.clusters, summary.replicates, summary.df_design
    roots = named, named @ symmetric_power(spread, 0.5)
    traces = float(spread.trace()), _mean_effect(optimum, bread, spread)
    return SurveyFit(solution, errors, DesignErrors(*counts, *roots, *traces), notes)


def _linearised(problem: PanelProblem, solution: Solution, bread: Floats) -> Floats:
    """Return the spread that the scores give."""
    if isinstance(problem.sampling, ReplicateSampling):  # whose weights may differ by row
        along = ReplicateFits(problem, solution).score_changes @ bread
        return np.asarray((along.T * problem.sampling.scales) @ along)
    return np.asarray(bread.T @ score_products(problem, solution.trial.optimum) @ bread)


def _mean_effect(optimum: Optimum, bread: Floats, spread: Floats) -> float:
    """Return trace((H + J)^-1 B) / trace((H + J)^-1 H), or 1 if nothing was estimated."""
    edf = np.sum(bread * (optimum.objective.information(optimum.point.position) @ bread))
    return float(spread.trace() / edf) if edf > 0 else 1.0


def _chosen_again(problem: PanelProblem, first: Solution, effect: float) -> Solution:
    """Choose the lambdas with the weights over the design effect, and return to their own scale."""
    plan = first.plan
    lighter = problem.divided(effect)
    candidates = [None if own is None else own / effect for own in plan.smoothing.candidates]
    searching = replace(
        _resumed(plan, first),
        smoothing=replace(plan.smoothing, candidates=candidates),
        prior=plan.prior._replace(sd=plan.prior.sd * np.sqrt(effect)),
    )
    second = solve(lighter, starting_values(lighter), searching)

    def restored(lambdas: Floats) -> Floats:
        """Undo the division. A lambda that the user gave comes back without rounding."""
        pairs = zip(lambdas * effect, plan.smoothing.candidates, strict=True)
        return np.array(
            [at if own is None else own[np.abs(own - at).argmin()] for at, own in pairs]
        )

    held = SmoothingPlan.fixed(restored(second.trial.lambdas))
    final = solve(
        problem, starting_values(problem), replace(_resumed(plan, second), smoothing=held)
    )
    final.plan = plan
    final.selection = second.trial
    final.path = [row._replace(lambdas=restored(row.lambdas)) for row in second.path]
    final.converged &= second.converged
    final.screening = first.screening + first.trial.optimum.iterations
    if first.multistart:
        final.multistart = first.multistart.beside(final.trial.optimum, plan.settings.rough, 1.0)
    return final


def _resumed(plan: Plan, solution: Solution) -> Plan:
    return replace(plan, start=solution.params, starts=1)


def _unequal_units(problem: PanelProblem) -> list[str]:
    """Say so if the fitted subjects lie in too few units for the design's degrees of freedom."""
    count, effective, *_ = count_units(problem)
    if effective >= min(_FEW_UNITS, count / 2):
        return []
    return [
        f"The subjects are so unevenly spread that the {count:,} units count as {effective}. "
        "The design's degrees of freedom are then too many, and intervals can be too narrow."
    ]


def _report_failures(
    problem: PanelProblem, optimum: Optimum, model: Covariance, refits: list[Refit]
) -> list[str]:
    """Warn of replicates that reached a boundary, or no maximum. All stay in the variance."""
    survey = problem.spec.roles.survey
    columns = np.array(survey and survey.replicates, dtype=object)
    jacobian = optimum.objective.coordinates.jacobian

    def left_open(found: Covariance | None) -> np.ndarray:
        if found is None:
            return np.zeros(len(jacobian), dtype=bool)
        return undetermined(jacobian, jacobian @ found.root, found, 1.0)

    notes = []
    lost = np.array([left_open(one.flat) for one in refits]) & ~left_open(model)
    if lost.any():
        names = listing(problem.spec.design.shown_names(lost.any(axis=0)), quote=False)
        which = columns[lost.any(axis=1)]
        notes.append(
            f"In {counted(len(which), 'replicate')} ({listing(which)}), the data do not identify "
            f"{names}, as when all of a transition's events have no weight. To leave such a "
            "replicate out would shrink the variance, so it is kept, and those standard errors "
            "mean little. Simplify the model or give it a `prior`, or use the survey's strata and "
            "units."
        )
        warn(notes[-1], IdentificationWarning)
    failed = columns[[not one.converged for one in refits]]
    if len(failed):
        notes.append(
            f"The refits of {counted(len(failed), 'replicate')} ({listing(failed)}) did not "
            "converge, so the standard errors may be wrong. Simplify the model."
        )
        warn(notes[-1], ConvergenceWarning)
    return notes
