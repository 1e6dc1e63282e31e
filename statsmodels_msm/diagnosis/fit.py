"""A fit to a panel, with all that its rows have to say about it."""

from dataclasses import replace

from statsmodels_msm.diagnosis.findings import explain, instant_phases
from statsmodels_msm.diagnosis.frailty import frailty_notes
from statsmodels_msm.diagnosis.support import knot_notes, supports
from statsmodels_msm.diagnosis.survey import under_design
from statsmodels_msm.fitting.options import Plan
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.fitting.solving import conclude, covariance, solve
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.optimisation.criteria import LambdaFit
from statsmodels_msm.starting.hidden import starting_values


def fit_panel(problem: PanelProblem, plan: Plan) -> tuple[FitOutput, LambdaFit]:
    """Fit and diagnose. Also return the optimum, with the curvature that was found there."""
    starting = starting_values(problem)
    solution = solve(problem, starting, plan)
    by_design = None
    warned: list[str] = []
    if plan.cov_type == "survey":
        solution, errors, by_design, warned = under_design(problem, solution)
    else:
        errors = covariance(problem, solution)
    output, undetermined = conclude(problem, solution, errors)
    output = replace(output, by_design=by_design)
    notes = (
        *warned,
        *output.notes,
        *starting.notes(solution.multistart, solution.trial.optimum.point.position),
        *instant_phases(problem, output.params),
        *knot_notes(problem),
        *frailty_notes(problem),
    )
    findings = explain(problem, output.params, undetermined)
    smoothing = replace(output.smoothing, supports=supports(problem))
    return replace(output, findings=findings, smoothing=smoothing, notes=notes), solution.trial
