"""The shares of the living in each state among the rows that show one, by multinomial logit."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from scipy import sparse

from statsmodels_msm._messages import counted, listing, shown
from statsmodels_msm.data.columns import read_typed
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.sightings import Sightings, read_sightings
from statsmodels_msm.data.table import Table
from statsmodels_msm.diagnosis.sample import rounded_range
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.problem import PanelProblem, observed_root
from statsmodels_msm.numerics import logit
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.prediction import cautions
from statsmodels_msm.prediction.context import PredictionContext, cautioned
from statsmodels_msm.prediction.engine import design_matrix
from statsmodels_msm.prediction.estimate import Estimate
from statsmodels_msm.prediction.periods import read_times
from statsmodels_msm.prediction.profiles import profile_table, read_profiles
from statsmodels_msm.prediction.ranges import PROBABILITY
from statsmodels_msm.prediction.uncertainty import Auxiliary, in_deviates
from statsmodels_msm.specification.column_types import restore, take
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.formulas import learn_design, read_formulas
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import column_uses

_NO_CASES = 1e4  # the variance of log odds, in a row of mean weight, where a state is never seen
_COLLINEAR = 1e-9  # of the largest singular value: a smaller one is rounding
_MORE_MISSING = 0.2  # of a state's rows, beyond the share that is missing where a value is used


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
        partial = _missing_by_state(spec, problem.panel)
        formula = _default_formula(spec, partial)
        omitted = list(_omitted(spec, table, partial, context.average))
    design, seen = _read(spec, problem.panel, formula, caller)
    seen = seen._replace(weights=seen.weights / fit.weight_scale)
    present = np.flatnonzero(seen.allowed.any(axis=0))
    profiles = read_profiles(spec, table, 0, context, design.types)
    asked = take(profiles.columns, np.arange(profiles.count).repeat(len(times)))
    matrix = design_matrix(design, seen.columns, seen.time)[design.column].T
    wanted = design_matrix(design, asked, np.tile(times, profiles.count))[design.column].T
    matrix, wanted = _whitened(matrix, wanted)
    found = logit.fit_logit(matrix, seen.allowed[:, present], seen.weights)

    key = hashlib.sha256(found.params.tobytes()).hexdigest()
    context = replace(context, auxiliary=Auxiliary(key, len(found.params)))
    drawn = context.uncertainty
    params = found.params[None]
    if drawn.method != "none":
        params = params + drawn.deviates(slice(None)) @ _joint_root(fit, problem, seen, found).T
    shares = np.zeros((profiles.count, len(times), 1, len(living), len(params)))
    each = logit.shares(params, wanted).reshape(len(params), profiles.count, len(times), 1, -1)
    shares[:, :, :, present] = np.moveaxis(each, 0, -1)
    shares = shares[profiles.which][:, :, :, living]
    breads = found.bread.reshape(len(present) - 1, wanted.shape[1], len(present) - 1, -1)
    variance = np.einsum("nu,rurv,nv->n", wanted, breads, wanted) * seen.weights.mean()
    empty = (variance > _NO_CASES).reshape(profiles.count, -1, 1, 1)[profiles.which]
    if profiles.shares is not None:
        shares = np.tensordot(profiles.shares, shares, axes=1)[None]
        empty = empty.all(axis=0, keepdims=True)

    axes = profiles.axes(times, ["living"], spec.graph.labels(living))
    values = context.labelled("Observed prevalence", axes, shares[..., 0], shares, PROBABILITY)
    if drawn.method != "none":
        values = values.withholding(empty, "where some state is never seen. Simplify `formula`.")
    known = "known" if seen.allowed.sum(axis=1).max() == 1 else "known or partly known"
    values = replace(values, by_row=len(times) > 1, wording="in").noted(
        f"Shares are by multinomial logit on {formula}, among {counted(len(seen.time), 'row')} of "
        f"{known} state: first rows and visits."
    )
    numeric = [name for name, kind in design.types.items() if kind.levels is None]
    ranges = {name: rounded_range(seen.columns[name]) for name in numeric}
    doubts = [*cautions.far_values(ranges, profiles.columns), *_left_out(spec, seen), *omitted]
    if design.time in (name for one in design.factors for name in one.expression.columns):
        doubts += cautions.far_times(spec, times)
    return context.of_profiles(cautioned(values, doubts), profiles)


def _missing_by_state(spec: Specification, panel: Panel) -> list[str]:
    """Name the covariates that go missing in states whose hazards do not use them.

    To leave out those rows would select them by their state.
    """
    columns = read_typed(panel.table, spec.design.types)[0]
    lacking = [name for name in columns if not np.isfinite(columns[name]).all()]
    if not lacking:
        return []
    rows = read_sightings(panel, spec, {}).allowed.sum(axis=0)
    names = []
    for name in lacking:
        kept = read_sightings(panel, spec, {name: columns[name]}).allowed.sum(axis=0)
        users = spec.design.users[name]
        usual = kept[users].sum() / rows[users].sum() if rows[users].any() else 1
        if (kept < (usual - _MORE_MISSING) * rows)[~users].any():
            names.append(name)
    return names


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


def _read(
    spec: Specification, panel: Panel, formula: Any, caller: Scope
) -> tuple[Design, Sightings]:
    """Read the rows that the formula describes, and learn its design from them."""
    if not isinstance(formula, str):
        raise SpecificationError('`formula` must be a right-hand side, such as "age + sex".')
    frame = panel.table.frame
    time = spec.design.time
    formulas = read_formulas(["`formula`"], [formula], None, list(frame.columns), caller)
    uses = column_uses(formulas.expressions.values(), frame)
    kinds = {name: spec.design.types.get(name, use) for name, use in uses.items() if name != time}
    columns, types = read_typed(panel.table, kinds)
    seen = read_sightings(panel, spec, columns)
    if len(np.unique(seen.allowed, axis=0)) < 2:
        raise DataError(
            "Fewer than two living states are known at first rows and visits, so there are no "
            "shares to estimate. Use prevalence(), or give `initial` as a state."
        )
    used = {**restore(types, seen.columns), time: seen.time}
    design = learn_design(spec.graph, formulas, time, types, used, used, seen.weights, ())
    if any(design.basis(term) or design.is_offset(term) for term in design.terms):
        raise SpecificationError(
            "This regression has no penalty and no offset. For a curve in `formula`, write "
            f'cr({time}, df=3, constraints="center").'
        )
    return replace(design, emission_names=()), seen


def _whitened(matrix: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """Put the fitted and the wanted rows on orthonormal columns, without any that repeat others."""
    scale = np.linalg.norm(matrix, axis=0).clip(1e-300)
    _, sizes, axes = np.linalg.svd(matrix / scale, full_matrices=False)
    kept = sizes > _COLLINEAR * sizes[0]
    own = wanted / scale
    if np.abs(own - own @ axes[kept].T @ axes[kept]).max() > 1e-6 * np.abs(own).max():
        raise SpecificationError(
            "The rows of known state cannot give shares for this `time` and `exog`: a term of "
            "`formula` does not vary among them as it would have to. Leave it out."
        )
    onto = axes[kept].T / sizes[kept] * np.sqrt(len(matrix))
    return matrix / scale @ onto, own @ onto


def _joint_root(
    fit: FitOutput, problem: PanelProblem, seen: Sightings, found: logit.Logit
) -> Floats:
    """Return a root of the coefficients' sandwich, on all the deviates of a prediction.

    The same subjects gave the hazards, so those who fell ill raise both onset and prevalence.
    """
    own = seen.ids.get_indexer(problem.panel.ids)
    psu = np.arange(len(seen.ids))
    sampling = problem.sampling
    psu[own] = len(psu) + sampling.psu  # a subject who is not in the fit stands alone
    totals = _totals(psu[seen.subject], sampling.score_weights(seen.weights), psu.max() + 1)
    influence = totals @ found.scores @ found.bread
    by_subject = _totals(psu[own], sampling.score_weights(sampling.weights), psu.max() + 1)
    shared = in_deviates(fit, _covariance_with(fit, problem, by_subject.T @ influence))

    values, axes = np.linalg.eigh(influence.T @ influence)
    errors = np.sqrt(values.clip(1e-14 * values.max()))
    root = (axes * errors) @ axes.T
    whitened = (axes / errors) @ axes.T @ shared
    left, correlations, right = np.linalg.svd(whitened, full_matrices=False)
    correlations = correlations.clip(max=1)
    apart = np.eye(len(root)) - (left * (1 - np.sqrt(1 - correlations**2))) @ left.T
    idle = np.zeros((len(root), len(problem.spec.variances)))
    return root @ np.hstack([(left * correlations) @ right, idle, apart])


def _totals(psu: Ints, weights: Floats, count: int) -> sparse.csr_array:
    return sparse.csr_array((weights, (psu, np.arange(len(psu)))), (count, len(psu)))


def _covariance_with(fit: FitOutput, problem: PanelProblem, influence: Floats) -> Floats:
    """Sum the products of the subjects' influence on other estimates and on the parameters."""
    coordinates = problem.parametrisation.coordinates
    objective, position = problem.objective_at_fit(fit)
    root = observed_root(objective, position, fit)
    scores = problem.subject_scores(objective.likelihood, coordinates.cells(position))
    shared = (scores.T @ influence).T @ coordinates.cells.matrix @ root
    return shared @ (coordinates.jacobian @ root).T


def _left_out(spec: Specification, seen: Sightings) -> Iterator[str]:
    if seen.incomplete:
        yield f"The shares leave out {counted(seen.incomplete, 'row')} with a missing covariate."
    if seen.maybe_dead:
        yield (
            f"The shares leave out {counted(seen.maybe_dead, 'row')} whose code allows an "
            "absorbing state, and only some of the living ones."
        )
    present = seen.allowed.any(axis=0)
    alone = seen.allowed[seen.allowed.sum(axis=1) == 1].any(axis=0)
    if coded := spec.graph.labels(present & ~alone):
        yield (
            f"State {listing(coded, quote=False)} is seen only within a code for several, so the "
            "rows may not say how that code's share divides."
        )
    if unseen := spec.graph.labels(spec.graph.living & ~present):
        yield f"No row shows state {listing(unseen, quote=False)}, whose share is taken as 0."
