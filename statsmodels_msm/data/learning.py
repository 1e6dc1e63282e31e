"""The first reading of a table: settle the graph, check the rows, learn the design."""

import copy
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.background import (
    read_background,
    warn_of_double_counting,
    with_background,
)
from statsmodels_msm.data.background_cautions import question_background
from statsmodels_msm.data.censoring import with_hidden_absorbing
from statsmodels_msm.data.census import with_mean_weight_of_one
from statsmodels_msm.data.cleaning import WIDE_HINT, Wanted, read_panels
from statsmodels_msm.data.design_sample import design_sample
from statsmodels_msm.data.frailty import with_whole_levels
from statsmodels_msm.data.needs import undefined_covariates, without_undefined
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.plausibility import question_bare_codes, warn_if_implausible
from statsmodels_msm.data.stay_learning import learn_stays, require_distinct_clocks, stay_rows
from statsmodels_msm.data.stays import question_first_rows
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.times import grid_in_time_unit
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification import observation_options, options
from statsmodels_msm.specification.agreement import (
    anywhere,
    concluded,
    extent,
    pooled,
    together,
    total,
)
from statsmodels_msm.specification.background import BACKGROUND
from statsmodels_msm.specification.column_types import restore, take
from statsmodels_msm.specification.counting import (
    require_usable_visits,
    with_dated,
    with_visit_rates,
)
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.design_layout import states_using
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.extending import joined
from statsmodels_msm.specification.formulas import Formulas, learn_design, read_formulas
from statsmodels_msm.specification.graph import Graph, with_phases
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.observation import ObservationSpec, in_turn
from statsmodels_msm.specification.options import Codes, Roles
from statsmodels_msm.specification.parameters import map_parameters
from statsmodels_msm.specification.schemes import is_visit
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.stay import ENTERED
from statsmodels_msm.specification.submodels import Misclassification, ObservationModel, Outcome
from statsmodels_msm.specification.transitions import read_transitions
from statsmodels_msm.specification.usage import column_uses

_MOST_SEEN = 10_000  # labels of one part: a column with more holds no states, and is refused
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
    background: Any = None
    dated: Any = None
    visit_rates: Any = None


def learn_specification(
    tables: Parts[Table], roles: Roles, request: Request
) -> tuple[Specification, Parts[Panel]]:
    """Check the request and the table against each other."""
    names = column_names(tables)
    tables, codes, texts, errors = _read_codes(tables, names, roles, request)
    grid = options.read_grid(grid_in_time_unit(request.grid, roles))
    formulas = _read_hazards(codes.graph, texts, roles, request, names)
    tables = with_whole_levels(tables, formulas.frailty)
    observation, of_submodels = _ask_submodels(codes, errors, roles, request, names)
    wanted = concluded(tables, _wanted, roles, observation, formulas, *of_submodels)
    panels = read_panels(tables, wanted)
    if roles.census:
        panels, census = with_mean_weight_of_one(panels, roles.census)
        roles = replace(roles, census=census)
    spans, undated = zip(*panels.apply(_look_over, roles, observation), strict=True)
    if any(undated):
        roles = replace(roles, undated_deaths=True)
    if request.suspicious:
        bare = not isinstance(request.censored, Mapping)
        panels = together(panels, _questioned, wanted, bare)
    design = concluded(panels, _learn, formulas, roles)
    if concluded(panels, undefined_covariates, roles, design):
        panels = together(panels, without_undefined, roles, design)
        design = concluded(panels, _learn, formulas, roles)
    if roles.survey:
        design.require_fixed(
            "A survey's weights do not say how the levels of a random effect were drawn, so its "
            "variance would be wrong. Leave the term out: the design allows for the clustering."
        )
    if design.background:
        warn_of_double_counting(codes.graph)
    if design.background and request.suspicious:
        panels = together(panels, question_background, roles, design)
    longest_stays: tuple[float, ...] = ()
    if design.stay:
        design, longest_stays = concluded(panels, learn_stays, design)
    for submodel, own in zip(observation.submodels, of_submodels, strict=True):
        design = joined(design, concluded(panels, _learn_submodel, submodel, own, roles.time))
    sample, means = design_sample(panels, design, observation)
    scales = {one.name: concluded(panels, _outcome_scale, one) for one in observation.outcomes}
    observation = observation.learnt(scales, means)
    parameters = map_parameters(
        design, request.shared, request.constraints, sample, means, observation.units
    )
    if design.stay:
        concluded(panels, require_distinct_clocks, design, parameters.basis)
    times = pooled(list(spans))
    span = min(times), max(times)
    known = tuple(name for name in names if isinstance(name, str))
    learnt = design, parameters, span, known, observation, longest_stays
    return Specification(roles, codes, grid, *learnt), panels


def column_names(tables: Parts[Table]) -> list[Any]:
    """List the columns of a table."""
    return tables.pick([0]).apply(lambda table: list(table.frame.columns))[0]


def used_columns(table: Table, roles: Roles, request: Request) -> set[str]:
    """Name the covariates and the columns of trials that a request uses, without reading them."""
    names = list(table.frame.columns)
    _, codes, texts, errors = _read_codes(Parts([table]), names, roles, request)
    hazards = _read_hazards(codes.graph, texts, roles, request, names)
    observation, others = _ask_submodels(codes, errors, roles, request, names)
    trials = (name for one in observation.submodels for name in one.trial_columns)
    return {*_covariates(roles, hazards, *others), *trials}


def _read_hazards(
    graph: Graph, texts: list[str], roles: Roles, request: Request, names: list[Any]
) -> Formulas:
    variables = [*names, roles.stay] if roles.stay else names
    of_moves, of_visits = texts[: len(graph.names)], texts[len(graph.names) :]
    formulas = read_formulas(graph.names, of_moves, request.covariates, variables, request.caller)
    if of_visits:
        formulas += read_formulas(graph.visit_names, of_visits, None, variables, request.caller)
    if graph.background:
        known = read_background(request.background, roles.time, names, request.caller)
        formulas = replace(formulas, expressions=formulas.expressions | {BACKGROUND: known})
    return formulas.with_stay(roles.time, roles.stay)


def _wanted(
    table: Table, roles: Roles, observation: ObservationSpec, hazards: Formulas, *others: Formulas
) -> Wanted:
    """Say which columns to read, how formulas use each, and which states need it."""
    expressions = [one for own in (hazards, *others) for one in own.expressions.values()]
    uses = column_uses(expressions, table.frame)
    of_hazards = {name: uses[name] for name in _covariates(roles, hazards)}
    of_emissions = {name: uses[name] for name in _covariates(roles, *others)}
    factors = [(at, name) for at, own in enumerate(hazards.terms) for term in own for name in term]
    graph = observation.codes.graph
    factors += [(at, BACKGROUND) for at in graph.background]
    used = ((at, hazards.expressions[name]) for at, name in factors)
    users = states_using(graph, [*of_hazards, ENTERED], used)
    clocked = users.pop(ENTERED)
    if both := graph.labels(clocked & graph.phased):
        raise SpecificationError(
            f"`phases` and `stay` both make the risk of leaving state {shown(both[0])} depend on "
            "how long the stay has lasted. Keep one of them for that state."
        )
    stay_states = clocked if clocked.any() else None
    return Wanted(roles, observation, of_hazards, of_emissions, users, stay_states=stay_states)


def _look_over(
    panel: Panel, roles: Roles, observation: ObservationSpec
) -> tuple[list[float], bool]:
    """Return the first and the last time, if there are any, and whether a death has no date."""
    _require_use_of_marks(panel, roles, observation)
    ends = panel.starts + 1
    undated = (panel.codes.timed[panel.code[ends]] & is_visit(panel.scheme[ends])).any()
    return list(extent(panel.time)) if len(panel.time) else [], bool(undated)


def _questioned(panel: Panel, wanted: Wanted, bare: bool) -> Panel:
    """Return the panel, with notes of what looks like a mistake."""
    panel = copy.copy(panel)  # which keeps what it has worked out
    vars(panel)["table"] = panel.table.fork()
    warn_if_implausible(panel, wanted.roles, wanted.observation)
    if bare:
        question_bare_codes(panel, wanted.roles)
    if wanted.stay_states is not None:
        question_first_rows(panel, wanted.roles, wanted.stay_states)
    return panel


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


def _read_codes(
    tables: Parts[Table], names: list[Any], roles: Roles, request: Request
) -> tuple[Parts[Table], Codes, list[str], list[str]]:
    """Return the table with its notes, the codes, and the formulas of rates and wrong records."""
    rows, with_repeats, seen = pooled(tables.apply(_survey, roles))
    if rows > 1 and not with_repeats:
        rule = f"Each of the {rows:,} subjects has one row, so there is no interval to fit."
        raise DataError(f"{rule} The table needs a row for each observation. {WIDE_HINT}")
    if roles.subject in (roles.state, roles.time):
        raise SpecificationError("`subject` must be a column other than state and time.")
    given = request.censored
    if roles.state is not None:
        seen = list(dict.fromkeys(seen))
    elif given is None and request.death is None and request.misclassification is None:
        given = HIDDEN
    else:
        raise SpecificationError(
            '`death`, `censored` and `misclassification` need a state column: write "state ~ time".'
        )
    censored = options.censoring_codes(given)
    states = [label for label, at in zip(seen, positions(seen, censored), strict=True) if at < 0]
    graph, texts = read_transitions(request.transitions, states, censored)
    graph = with_background(with_phases(graph, request.phases), request.background)
    graph, of_visits = with_visit_rates(graph, request.visit_rates)
    is_column = np.isscalar(request.death) and request.death in names
    if is_column and positions([request.death], graph.states) == [-1]:
        raise SpecificationError(
            f"`death` takes a state, and {shown(request.death)} is a column. If that holds the "
            "time of death, add a row for each death with reshape.add_deaths()."
        )
    graph = with_dated(graph, request.dated, request.death)
    errors = observation_options.read_errors(graph, request.misclassification)
    outcomes = observation_options.outcome_columns(request.outcomes)
    codes = replace(options.read_codes(graph, request.death, given), errors=tuple(errors))
    bare = not isinstance(given, Mapping)
    planned = not request.suspicious
    columns = list(outcomes)
    require_usable_visits(codes, columns)

    def settle(table: Table) -> tuple[Table, Codes]:
        table = table.fork()
        return table, with_hidden_absorbing(table, roles, codes, columns, bare, planned)

    settled = together(tables, settle)
    (final,) = settled.pick([0]).apply(operator.itemgetter(1))
    return settled.derive(operator.itemgetter(0)), final, texts + of_visits, list(errors.values())


def _survey(table: Table, roles: Roles) -> tuple[int, int, list[Any]]:
    """Count the rows, say whether any id is missing or repeated, and list the states."""
    for name in [roles.time] if roles.state is None else [roles.state, roles.time]:
        table.column(name, "the formula")
    ids = table.column(table.subject, "`subject`")
    unique = len(factorize(ids.head(100))[1]) == min(len(ids), 100) and ids.is_unique
    seen = [] if roles.state is None else factorize(table.frame[roles.state])[1][:_MOST_SEEN]
    return len(ids), int(not unique), list(map(plain, seen))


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
    return tuple(name for name in dict.fromkeys(names) if name not in (roles.time, ENTERED))


def _learn(panel: Panel, formulas: Formulas, roles: Roles) -> Design:
    time = roles.time
    used = panel.columns | restore(panel.types, panel.columns) | {time: panel.time}
    on_last_rows = panel.last_columns | restore(panel.types, panel.last_columns)
    on_last_rows[time] = panel.time[~panel.opens]
    weights = panel.weights_at(np.arange(len(panel.row)))
    rows = used, on_last_rows, weights
    stays = partial(stay_rows, panel, time)
    design = learn_design(panel.codes.graph, formulas, time, panel.types, *rows, stays=stays)
    return replace(design, stay=roles.stay) if ENTERED in panel.columns else design


def _learn_submodel(
    panel: Panel, submodel: ObservationModel, formulas: Formulas, time: str
) -> Design:
    rows = np.flatnonzero(panel.informs(submodel))
    if not anywhere(rows.size):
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
    low, high = extent(y)
    if low == high and not np.ptp(extent(trials)):
        constant = f"Outcome {shown(outcome.name)} is always {low:g}"
        raise DataError(f"{constant}, and tells no states apart. Leave it out.")
    summed, weight = total(((y * weights).sum(), weights.sum()))
    squares = total(((y - summed / weight) ** 2 * weights).sum())
    return outcome.family.outcome_scale(float(np.sqrt(squares / weight)))
