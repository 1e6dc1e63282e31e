"""The shares of the living in each state among the rows that show one, by multinomial logit."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.table import Table
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.likelihood.surveys import SurveySampling
from statsmodels_msm.numerics import logit
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.prediction import cautions
from statsmodels_msm.prediction.context import PredictionContext, cautioned
from statsmodels_msm.prediction.engine import design_matrix
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.profiles import profile_table, read_profiles
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.prediction.regression import Counts, Regression, missing_by_state
from statsmodels_msm.prediction.uncertainty import Auxiliary, in_deviates
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.specification import Specification

_NO_SPREAD = 1e-5  # of the largest singular value of the deviations: less is rounding
_NO_CASES = 1e4  # the variance of log odds, in a row of mean weight, where a state is never seen


def observed_prevalence(
    context: PredictionContext, time: Any, exog: Any, formula: Any, caller: Scope
) -> Estimate:
    """Return the regression's shares at each time, with draws that are joint with the fit's."""
    context.refuse_time()
    fit = cast(FitOutput, context.fit)
    problem = context.problem()
    spec = context.spec
    times = read_times(time, "time")
    living = spec.graph.living
    table = profile_table(spec, exog, context.weights)
    omitted = []
    if formula is None:
        partial = missing_by_state(problem.panels)
        formula = _default_formula(spec, partial)
        omitted = list(_omitted(spec, table, partial, context.average))
    regression = Regression(problem.panels, formula, caller, fit.weight_scale)
    design, seen = regression.design, regression.counts
    present = np.flatnonzero(seen.present)
    profiles = read_profiles(spec, table, 0, context, design.types)
    asked = take(profiles.columns, np.arange(profiles.count).repeat(len(times)))
    wanted = design_matrix(design, asked, np.tile(times, profiles.count))[design.column].T
    wanted = regression.whitened(wanted)
    found = regression.found

    key = hashlib.sha256(found.params.tobytes()).hexdigest()
    context = replace(context, auxiliary=Auxiliary(key, len(found.params)))
    drawn = context.uncertainty
    params = found.params[None]
    if drawn.method != "none":
        params = params + drawn.deviates(slice(None)) @ _joint_root(fit, problem, regression).T
    shares = np.zeros((profiles.count, len(times), 1, len(living), len(params)))
    each = logit.shares(params, wanted).reshape(len(params), profiles.count, len(times), 1, -1)
    shares[:, :, :, present] = np.moveaxis(each, 0, -1)
    shares = shares[profiles.which][:, :, :, living]
    breads = found.bread.reshape(len(present) - 1, wanted.shape[1], len(present) - 1, -1)
    variance = np.einsum("nu,rurv,nv->n", wanted, breads, wanted) * seen.weight / seen.rows
    empty = (variance > _NO_CASES).reshape(profiles.count, -1, 1, 1)[profiles.which]
    if profiles.shares is not None:
        shares = np.tensordot(profiles.shares, shares, axes=1)[None]
        empty = empty.all(axis=0, keepdims=True)

    axes = profiles.axes(times, ["living"], spec.graph.labels(living))
    values = context.labelled("Observed prevalence", axes, shares[..., 0], shares, PROBABILITY)
    if drawn.method != "none":
        values = values.withholding(empty, "where some state is never seen. Simplify `formula`.")
    known = "known" if seen.alone.sum() == seen.rows else "known or partly known"
    visits = "scheduled visits" if spec.graph.prompting else "visits"
    values = replace(values, by_row=len(times) > 1, wording="in").noted(
        f"Shares are by multinomial logit on {formula}, among {counted(seen.rows, 'row')} of "
        f"{known} state: first rows and {visits}."
    )
    ranges = regression.ranges()
    doubts = [*cautions.far_values(ranges, profiles.columns), *_left_out(spec, seen), *omitted]
    if design.time in (name for one in design.factors for name in one.expression.columns):
        doubts += cautions.far_times(spec, times)
    return context.of_profiles(cautioned(values, doubts), profiles)


def _omitted(spec: Specification, table: Table, partial: list[str], average: bool) -> Iterator[str]:
    """Say which columns of `exog` the default formula does not use."""
    for name in filter(table.has, partial):
        yield (
            f"The shares are for all values of {shown(name)} together, as it is missing in states "
            "whose hazards do not use it."
        )
    for name in filter(table.has, sorted(_groupings(spec.design))):
        levels = table.frame[name].nunique()
        if levels == 1 or (levels and not average):
            yield (
                f"The shares are for all levels of {shown(name)} together, as this regression has "
                f"no random effects. For each level's own, give a `formula` with C({name})."
            )


def _groupings(design: Design) -> set[str]:
    factors = (design.factors[term.factors[0]] for term in design.random_terms)
    return design.optional & {name for one in factors for name in one.expression.columns}


def _default_formula(spec: Specification, without: list[str]) -> str:
    """Write time and the hazards' covariates, each as a factor if it is only that to them."""
    design = spec.design
    expressions = [factor.expression for factor in design.hazard_factors.values()]

    def term(name: str) -> str:
        text = name if name.isidentifier() else f"Q({name!r})"
        uses = [one.only_labels(name) for one in expressions if name in one.columns]
        return f"C({text})" if name != design.time and all(uses) else text

    omitted = _groupings(design).union(without)
    return " + ".join(term(name) for name in [design.time, *design.types] if name not in omitted)


def _joint_root(fit: FitOutput, problem: PanelProblem, regression: Regression) -> Floats:
    """Return a root of the coefficients' sandwich, on all the deviates of a prediction.

    The same subjects gave the hazards, so those who fell ill raise both onset and prevalence.
    """
    coordinates = problem.parametrisation.coordinates
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)
    scores = problem.subject_scores(objective.likelihood, coordinates.cells(position))
    onto = coordinates.cells.matrix @ root
    named = coordinates.jacobian @ root
    if isinstance(problem.sampling, SurveySampling):
        own, covariance = _by_design(fit, problem.sampling, regression, scores, onto, named)
    else:
        own, across = regression.products(problem.sampling, scores)
        covariance = across @ onto @ named.T
    shared = in_deviates(fit, covariance)

    values, axes = np.linalg.eigh(own)
    errors = np.sqrt(values.clip(1e-14 * values.max()))
    root = (axes * errors) @ axes.T
    whitened = (axes / errors) @ axes.T @ shared
    left, correlations, right = np.linalg.svd(whitened, full_matrices=False)
    correlations = correlations.clip(max=1)
    apart = np.eye(len(root)) - (left * (1 - np.sqrt(1 - correlations**2))) @ left.T
    idle = np.zeros((len(root), len(problem.spec.variances)))
    return root @ np.hstack([(left * correlations) @ right, idle, apart])


def _by_design(
    fit: FitOutput,
    sampling: SurveySampling,
    regression: Regression,
    scores: Parts[Any],
    onto: Floats,
    named: Floats,
) -> tuple[Floats, Floats]:
    """Return the coefficients' covariance, and that with the fit's parameters.

    The second goes by their regression on those, as replicates' refits are not quite linear.
    """
    assert fit.by_design is not None
    mine = regression.deviations(sampling)
    own = mine.ask(lambda one: one.T @ one)
    theirs = sampling.score_deviations(scores).derive(np.matmul, onto)
    slopes = theirs.ask(lambda one, other: np.linalg.lstsq(one, other, _NO_SPREAD)[0].T, mine)
    root = fit.by_design.root
    return own, slopes @ in_deviates(replace(fit, root=named), root.T).T @ root.T


def _left_out(spec: Specification, seen: Counts) -> Iterator[str]:
    if seen.incomplete:
        yield f"The shares leave out {counted(seen.incomplete, 'row')} with a missing covariate."
    if seen.maybe_dead:
        yield (
            f"The shares leave out {counted(seen.maybe_dead, 'row')} whose code allows an "
            "absorbing state, and only some of the living ones."
        )
    present, alone = seen.present > 0, seen.alone > 0
    if coded := spec.graph.labels(present & ~alone):
        yield (
            f"State {listing(coded, quote=False)} is seen only within a code for several, so the "
            "rows may not say how that code's share divides."
        )
    if unseen := spec.graph.labels(spec.graph.living & ~present):
        yield f"No row shows state {listing(unseen, quote=False)}, whose share is taken as 0."
