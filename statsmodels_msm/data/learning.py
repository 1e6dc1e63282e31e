"""The first reading of a table: settle the graph, check the rows, learn the design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.censoring import with_hidden_absorbing
from statsmodels_msm.data.cleaning import WIDE_HINT, Wanted, read_panel
from statsmodels_msm.data.evaluation import design_at, emission_design
from statsmodels_msm.data.needs import without_undefined
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.plausibility import question_bare_codes, warn_if_implausible
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.times import grid_in_time_unit
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification import observation_options, options
from statsmodels_msm.specification.column_types import restore, take
from statsmodels_msm.specification.design import Design, states_using
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.extending import joined
from statsmodels_msm.specification.formulas import Formulas, learn_design, read_formulas
from statsmodels_msm.specification.graph import read_transitions, with_phases
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.observation import ObservationSpec, in_turn
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.parameters import map_parameters
from statsmodels_msm.specification.schemes import is_visit
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.submodels import Misclassification, ObservationModel, Outcome
from statsmodels_msm.specification.usage import column_uses

_ROWS_AT_ONCE = 20_000  # bounds the memory that a design takes
_SAMPLE_ROWS = 200  # of each such batch, to show which columns span which
HIDDEN = "(hidden)"  # the code of every row, in a table with no state column


@dataclass(frozen=True)
class Request:
    """The arguments that describe the process, as the user gave them."""

    transitions: Any
    covariates: str | None
    death: Any
    censored: Any
    shared: Any
    constraints: Any
    grid: Any
    caller: Scope
    suspicious: bool = True  # whether the table is a user's, and may hold mistakes
    misclassification: Any = None
    initial: Any = None
    outcomes: Any = None
    phases: Any = None


def learn_specification(
    table: Table, roles: Roles, request: Request
) -> tuple[Specification, Panel]:
    """Check the request and the table against each other."""
    names = list(table.frame.columns)
    for name in [roles.time] if roles.state is None else [roles.state, roles.time]:
        table.column(name, "the formula")
    _require_long(table)
    if roles.subject in (roles.state, roles.time):
        raise SpecificationError("`subject` must be a column other than state and time.")
    codes, texts, errors = _read_codes(table, roles, request)
    grid = options.read_grid(grid_in_time_unit(request.grid, roles))
    read = partial(read_formulas, codes.graph.names, texts, request.covariates, names)
    formulas = read(request.caller)
    observation, of_submodels = _ask_submodels(codes, errors, roles, request, names)
    panel = read_panel(table, _wanted(table, roles, observation, formulas, *of_submodels))
    _require_use_of_marks(panel, roles, observation)
    ends = panel.starts + 1
    if (codes.timed[panel.code[ends]] & is_visit(panel.scheme[ends])).any():
        roles = replace(roles, undated_deaths=True)
    if request.suspicious:
        warn_if_implausible(panel, roles, observation)
    if request.suspicious and not isinstance(request.censored, Mapping):
        question_bare_codes(panel, roles)
    design = _learn(panel, formulas, roles.time)
    if (defined := without_undefined(panel, roles, design)) is not panel:
        panel = defined  # and the transforms that saw the other values must be made afresh
        design = _learn(panel, read(request.caller), roles.time)
    for submodel, own in zip(observation.submodels, of_submodels, strict=True):
        design = joined(design, _learn_submodel(panel, submodel, own, roles.time))
    sample, means = _design_sample(panel, design, observation)
    scales = {one.name: _outcome_scale(panel, one) for one in observation.outcomes}
    observation = observation.learnt(scales, means)
    parameters = map_parameters(
        design, request.shared, request.constraints, sample, means, observation.units
    )
    span = float(panel.time.min()), float(panel.time.max())
    known = tuple(name for name in names if isinstance(name, str))
    return Specification(roles, codes, grid, design, parameters, span, known, observation), panel


def used_columns(table: Table, roles: Roles, request: Request) -> set[str]:
    """Name the covariates and the columns of trials that a request uses, without reading them."""
    names = list(table.frame.columns)
    codes, texts, errors = _read_codes(table, roles, request)
    hazards = read_formulas(codes.graph.names, texts, request.covariates, names, request.caller)
    observation, others = _ask_submodels(codes, errors, roles, request, names)
    trials = (name for one in observation.submodels for name in one.trial_columns)
    return {*_covariates(roles, hazards, *others), *trials}


def _wanted(
    table: Table, roles: Roles, observation: ObservationSpec, hazards: Formulas, *others: Formulas
) -> Wanted:
    """Say which columns to read, how formulas use each, and which states need it."""
    expressions = [one for own in (hazards, *others) for one in own.expressions.values()]
    uses = column_uses(expressions, table.frame)
    of_hazards = {name: uses[name] for name in _covariates(roles, hazards)}
    of_emissions = {name: uses[name] for name in _covariates(roles, *others)}
    factors = [(at, name) for at, own in enumerate(hazards.terms) for term in own for name in term]
    used = ((at, hazards.expressions[name]) for at, name in factors)
    users = states_using(observation.codes.graph, of_hazards, used)
    return Wanted(roles, observation, of_hazards, of_emissions, users)


def _require_use_of_marks(panel: Panel, roles: Roles, observation: ObservationSpec) -> None:
    """Refuse a `true_state` that leaves some states unmarked, if none can be wrong."""
    names_a_state = panel.codes.known & ~panel.codes.absorbing
    if roles.true_state is not None and (names_a_state[panel.code] & ~panel.certain).any():
        observation.require(
            Misclassification,
            "`true_state` marks exceptions to `misclassification`, and there is none. Without it, "
            "every state in the state column is taken as true: write a `censored` code where it "
            "is not.",
        )


def _read_codes(table: Table, roles: Roles, request: Request) -> tuple[Codes, list[str], list[str]]:
    """Return the codes, and the formulas of the transitions and of the wrong records."""
    given = request.censored
    seen = []
    if roles.state is not None:
        seen = [plain(value) for value in factorize(table.frame[roles.state])[1]]
    elif given is None and request.death is None and request.misclassification is None:
        given = HIDDEN
    else:
        raise SpecificationError(
            '`death`, `censored` and `misclassification` need a state column: write "state ~ time".'
        )
    censored = options.censoring_codes(given)
    states = [label for label, at in zip(seen, positions(seen, censored), strict=True) if at < 0]
    graph, texts = read_transitions(request.transitions, states, censored)
    graph = with_phases(graph, request.phases)
    if table.has(request.death) and positions([request.death], graph.states) == [-1]:
        raise SpecificationError(
            f"`death` takes a state, and {shown(request.death)} is a column. If that holds the "
            "time of death, add a row for each death with reshape.add_deaths()."
        )
    errors = observation_options.read_errors(graph, request.misclassification)
    outcomes = observation_options.outcome_columns(request.outcomes)
    codes = replace(options.read_codes(graph, request.death, given), errors=tuple(errors))
    bare = not isinstance(given, Mapping)
    codes = with_hidden_absorbing(table, roles, codes, outcomes, bare, not request.suspicious)
    return codes, texts, list(errors.values())


def _ask_submodels(
    codes: Codes, errors: list[str], roles: Roles, request: Request, names: list[Any]
) -> tuple[ObservationSpec, list[Formulas]]:
    first, fixed = observation_options.ask_initial(codes, request.initial)
    wrong = observation_options.ask_errors(codes, errors)
    outcomes = list(observation_options.ask_outcomes(codes, request.outcomes))
    submodels = []
    formulas = []
    for submodel, labels, texts in wrong + first + outcomes:
        own = read_formulas(labels, texts, None, names, request.caller)
        submodels.append(replace(submodel, covariates=_covariates(roles, own)))
        formulas.append(own)
    return ObservationSpec(codes, in_turn(submodels), fixed), formulas


def _covariates(roles: Roles, *formulas: Formulas) -> tuple[str, ...]:
    names = (name for own in formulas for e in own.expressions.values() for name in e.columns)
    return tuple(name for name in dict.fromkeys(names) if name != roles.time)


def _require_long(table: Table) -> None:
    ids = table.column(table.subject, "`subject`")
    if len(ids) > 1 and len(factorize(ids.head(100))[1]) == min(len(ids), 100) and ids.is_unique:
        rule = f"Each of the {len(ids):,} subjects has one row, so there is no interval to fit."
        raise DataError(f"{rule} The table needs a row for each observation. {WIDE_HINT}")


def _learn(panel: Panel, formulas: Formulas, time: str) -> Design:
    used = panel.columns | restore(panel.types, panel.columns) | {time: panel.time}
    on_last_rows = panel.last_columns | restore(panel.types, panel.last_columns)
    on_last_rows[time] = panel.time[~panel.opens]
    weights = panel.weights[panel.subject]
    return learn_design(panel.codes.graph, formulas, time, panel.types, used, on_last_rows, weights)


def _learn_submodel(
    panel: Panel, submodel: ObservationModel, formulas: Formulas, time: str
) -> Design:
    rows = np.flatnonzero(panel.informs(submodel))
    if not rows.size:
        raise DataError(
            f"No row says anything of {shown(submodel.name)}: every one lacks it, or is recorded "
            "without error. Leave it out."
        )
    types = {name: panel.emission_types[name] for name in submodel.covariates}
    used = {**restore(types, take(panel.emission_columns, rows)), time: panel.time[rows]}
    weights = panel.weights[panel.subject[rows]]
    graph = panel.codes.graph
    design = learn_design(graph, formulas, time, types, used, used, weights, submodel.extras)
    remedy = f"Take them out of the formula of {submodel.name}."
    design.require_fixed(f"Random effects act on hazards only. {remedy}")
    return design


def _outcome_scale(panel: Panel, outcome: Outcome) -> float:
    y, trials, weights = panel.measurements(outcome)
    if np.ptp(y) == 0 and np.ptp(trials) == 0:
        constant = f"Outcome {shown(outcome.name)} is always {y[0]:g}"
        raise DataError(f"{constant}, and tells no states apart. Leave it out.")
    return outcome.family.outcome_scale(y, weights)


def _design_sample(
    panel: Panel, design: Design, observation: ObservationSpec
) -> tuple[Floats, Floats]:
    """Return what centring splines needs: a few rows of the design, and its means.

    For hazards, both are taken at the middles of intervals, where even a Weibull term is finite.
    """

    def at_middles(rows: Ints) -> Floats:
        return design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)

    sample = np.ones((design.width, 1))
    means = np.append(1, np.zeros(design.width - 1))
    if any(factor.basis for factor in design.hazard_factors.values()):
        sample, means = _sampled(panel, panel.starts, at_middles)
    for submodel in observation.submodels:
        rows = np.flatnonzero(panel.informs(submodel))
        evaluate = partial(emission_design, panel, design, submodel.predictors)
        own, centre = _sampled(panel, rows, evaluate)
        each = np.arange(max(sample.shape[1], own.shape[1]))
        sample = np.vstack([part.take(each, axis=1, mode="wrap") for part in (sample, own[1:])])
        means = np.append(means, centre[1:])
    return sample, means


def _sampled(panel: Panel, rows: Ints, evaluate: Callable[[Ints], Floats]) -> tuple[Floats, Floats]:
    """Keep each column's extremes among the rows, so that no rare level is missed."""
    weights = panel.weights[panel.subject[rows]]
    totals = []
    sample = []
    for at in range(0, len(rows), _ROWS_AT_ONCE):
        matrix = evaluate(rows[at : at + _ROWS_AT_ONCE])
        totals.append(np.einsum("un,n->u", matrix, weights[at : at + _ROWS_AT_ONCE]))
        spaced = np.linspace(0, matrix.shape[1] - 1, _SAMPLE_ROWS).astype(int)
        chosen = np.concatenate([matrix.argmax(axis=1), matrix.argmin(axis=1), spaced])
        sample.append(matrix[:, np.unique(chosen)])
    return np.hstack(sample), np.sum(totals, axis=0) / weights.sum()
