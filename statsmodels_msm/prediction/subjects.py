"""A table's subjects under a fit: their probable true states, and their likelihood.

For the likelihood, their levels of a random term may be new, or None.
"""

import base64
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from statsmodels_msm._messages import counted, shown, warn
from statsmodels_msm.data.cleaning import Wanted, read_panel, read_states
from statsmodels_msm.data.columns import distinct_labels
from statsmodels_msm.data.evaluation import extrapolation
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.times import read_dates, read_plain_times
from statsmodels_msm.effects.integration import UnknownEffects
from statsmodels_msm.effects.parametrisation import WithEffects
from statsmodels_msm.exceptions import DataError, PredictionWarning
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.likelihood.decoding import Decoding, decode_panel
from statsmodels_msm.likelihood.problem import PanelProblem
from statsmodels_msm.likelihood.summing import whole_of
from statsmodels_msm.numerics.arrays import Bools, Floats, Ints
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.specification import categories
from statsmodels_msm.specification.column_types import ColumnType
from statsmodels_msm.specification.groupings import TYPICAL
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.options import Roles
from statsmodels_msm.specification.penalised import LevelBasis
from statsmodels_msm.specification.specification import Specification

SUBJECTS = "subjects"  # the key of `row_marks`, in the `attrs` of a decoded table
_FEW_POINTS = 25  # effective ones: an integral's log then has a standard error of 0.2


def require_time_as_fitted(roles: Roles, table: Table) -> None:
    """Refuse other subjects whose times are of another kind than the fit can count."""
    given = read_dates(table, roles.time, "the formula")
    if given is None:
        usable = roles.time_unit is None or not read_plain_times(table, roles.time).size
    elif given.dtype.kind == "M":
        usable = roles.time_origin is not None
    else:
        usable = roles.time_unit is not None
    if not usable:
        dated = "durations" if roles.time_origin is None else "dates"
        raise DataError(
            f"In the fitted table, column {shown(roles.time)} held "
            f"{dated if roles.time_unit else 'numbers'}. Convert it to those, on the same scale."
        )


def decode_table(
    spec: Specification, table: Table, params: Floats, filtered: bool, phases: bool
) -> pd.DataFrame:
    """Return the likeliest path, and the probability of each state or phase."""
    graph = spec.graph
    require_time_as_fitted(spec.roles, table)
    panel = read_panel(table, Wanted.of(spec), decoding=True)
    found = decode_panel(spec, panel, params, by_phase=phases)
    warn_of_cut_search(panel, found, np.arange(len(panel.row)))
    shares = found.filtered if filtered else found.smoothed
    path = found.paths.so_far if filtered else found.paths.whole
    if not phases:
        shares = np.add.reduceat(shares, graph.entry, axis=1)
    labels = (graph.expanded if phases else graph).states
    values = np.full((len(table.frame), len(labels)), np.nan)
    likeliest = np.full(len(table.frame), -1)
    # A death needs no decoding, even where the fit has no use for its row.
    code = read_states(table, spec.roles, spec.codes)
    dead = np.flatnonzero(np.append(spec.codes.absorbing & spec.codes.known, False)[code])
    state = spec.codes.masks.argmax(axis=1)[code[dead]]
    likeliest[dead] = graph.entry[state] if phases else state
    values[dead] = np.eye(len(labels))[likeliest[dead]]
    values[panel.row[::-1]] = shares[::-1]
    likeliest[panel.row[::-1]] = path[::-1]
    if lost := int(np.sum(likeliest < 0)):
        warn(
            f"The likelihood leaves out {counted(lost, 'row')}, whose states are therefore "
            f"missing. {' '.join(panel.losses())}",
            PredictionWarning,
        )
    frame = pd.DataFrame(values, table.frame.index, pd.Index(labels, dtype=object))
    frame.insert(0, "viterbi", pd.Series(labels).reindex(likeliest).array)
    marks = np.unique(row_marks(table.frame, table.subject))
    frame.attrs[SUBJECTS] = base64.b64encode(marks.tobytes()).decode()
    return frame


def warn_of_cut_search(panel: Panel, found: Decoding, rows: Ints) -> None:
    """Name the subjects of these rows whose path may not be the likeliest."""
    cut = rows[found.paths.cut_short[rows]]
    if cut.size:
        warn(
            f"For {panel.table.subjects(panel.row[cut])}, too many paths of states are about as "
            "likely as each other to search them all, so the one shown may not be the likeliest. "
            "The probabilities are exact.",
            PredictionWarning,
        )


def row_marks(frame: pd.DataFrame, subject: Any) -> Any:
    """Digest each row's label with its subject, so that a table with other labels is noticed."""
    ids = frame[subject]
    ids = ids.astype(float) if ids.dtype.kind in "iuf" else ids.astype(str)
    return pd.util.hash_pandas_object(ids).to_numpy().astype("<u4")


def new_loglikes(spec: Specification, fit: FitOutput, table: Table) -> tuple[Panel, Floats]:
    """Read other subjects, and return each one's weighted log-likelihood."""
    require_time_as_fitted(spec.roles, table)
    table, types = _read_groupings(spec, table)
    spec = replace(spec, design=replace(spec.design, types=types))
    panel = read_panel(table, Wanted.of(spec))
    for note in [*extrapolation(panel, spec.design), *panel.losses()]:
        warn(note, PredictionWarning)
    wider, old = _with_levels(spec, panel)
    params = np.append(fit.params, 0)[old]
    problem = PanelProblem(wider, Parts([panel]))
    spread = _spread(wider, old < 0, fit.smoothing.lambdas)
    if not spread.shape[1]:
        return panel, problem.panels.gathered(problem.weighted_loglikes(params))
    return panel, _integrated(problem, params, spread, fit.weight_scale) * panel.weights


def _read_groupings(spec: Specification, table: Table) -> tuple[Table, dict[str, ColumnType]]:
    """Let the columns that only random terms use take any label."""
    design = spec.design
    types = dict(design.types)
    fixed = (term for term in design.fixed_terms if design.on_hazard(term))
    used = (design.factors[at].expression.columns for term in fixed for at in term.factors)
    labelled = {name for name, kind in types.items() if kind.levels is not None}
    for name in labelled.difference(*used) | design.optional:
        known = types[name].levels or ()
        values = factorize(table.column(name, "the table"), known)[1]
        unseen = distinct_labels(table, name, _unseen(values, known))[0]
        types[name] = replace(types[name], levels=(*known, *unseen), boolean=False)
    for name in design.optional:
        codes, values = factorize(table.frame[name], design.types[name].levels or ())
        lacking = (codes < 0) & (factorize(table.column(table.subject, "`subject`"))[0] >= 0)
        dropped = spec.roles.missing == "drop" and len(values) > 0  # as the fit would
        if lacking.any() and not dropped:
            frame = table.frame.copy(deep=False)
            frame[name] = np.where(lacking, TYPICAL, frame[name].astype(object))
            table = replace(table, frame=frame)
            types[name] = replace(types[name], levels=(*(types[name].levels or ()), TYPICAL))
    return table, types


def _unseen(values: Sequence[Any], known: Sequence[Any]) -> list[Any]:
    return [plain(one) for one, at in zip(values, positions(values, known), strict=True) if at < 0]


def _with_levels(spec: Specification, panel: Panel) -> tuple[Specification, Ints]:
    """Add the panel's new levels. Also return each parameter's old position, or -1."""
    design = spec.design
    parameters = spec.parameters
    variables = design.variables(panel.columns, panel.time)
    widened = list(design.factors)
    for at in {term.factors[0] for term in design.random_terms}:
        factor = design.factors[at]
        known = getattr(factor.basis, "levels", ())
        seen = categories.factorize(factor.expression.evaluate(variables).arguments[0])[1]
        widened[at] = replace(factor, basis=LevelBasis((*known, *_unseen(seen, known))))
    terms = []
    old: list[int] = []
    like: list[int] = []  # the old parameter that each takes after
    for term in design.terms:
        levels = getattr(widened[term.factors[0]].basis, "levels", ()) if term.factors else ()
        added = max(len(levels) - len(term.params), 0)
        own = range(len(old), len(old) + len(term.params) + added)
        terms.append(replace(term, params=tuple(own)))
        old += [*term.params, *[-1] * added]
        like += [*term.params, *term.params[:1] * added]
    effect = np.full(len(like), -1)
    for penalty in map(spec.penalties.__getitem__, spec.variances):
        first = effect.max() + 1
        for at in parameters.smooths[penalty.smooth].terms:
            effect[list(terms[at].params)] = first + np.arange(len(terms[at].params))
    names = tuple(design.names[at] for at in like)
    column = design.column[like]
    design = replace(design, factors=tuple(widened), terms=tuple(terms), names=names, column=column)
    basis, offset = parameters.basis[like], parameters.offset[like]
    parameters = replace(parameters, basis=basis, offset=offset, effect=effect)
    return replace(spec, design=design, parameters=parameters), np.array(old)


def _spread(spec: Specification, new: Bools, lambdas: Floats) -> sparse.csc_array:
    """Return the map from standard normal deviates to the effects of the new levels."""
    sd = np.zeros(len(new))
    for j in spec.variances:
        for term in spec.terms_of(spec.penalties[j].smooth):
            typical = [level == TYPICAL for level in getattr(spec.design.basis(term), "levels", ())]
            sd[list(term.params)] = np.where(typical, 0, lambdas[j] ** -0.5)
    params = np.flatnonzero(new & (sd > 0))
    distinct, deviate = np.unique(spec.parameters.effect[params], return_inverse=True)
    return sparse.csc_array((sd[params], (params, deviate)), (len(new), len(distinct)))


def _integrated(
    problem: PanelProblem, params: Floats, spread: sparse.csc_array, weight_scale: float
) -> Floats:
    """Return each subject's share of the marginal log-likelihood, before its weight."""
    parametrisation = cast(WithEffects, problem.parametrisation)
    # The variances were found on this scale of the weights.
    weights = problem.partition.weights / weight_scale
    likelihood, coefficients = problem.likelihood_at(params)
    effects = parametrisation.effects_of(problem.partition.levels)
    unknown = UnknownEffects(coefficients, parametrisation.to_cells @ spread, effects)
    mode = unknown.mode(whole_of(likelihood).reweighted(weights))
    likelihood = problem.likelihood_at(params + spread @ mode)[0]
    by_chain, points = unknown.integrate(whole_of(likelihood).reweighted(weights), mode)
    if points < _FEW_POINTS:
        warn(
            "So many new levels are crossed with each other that the integral over their effects "
            "is rough, and probably too low. Score fewer levels at a time.",
            PredictionWarning,
        )
    return by_chain @ problem.partition.chains.membership
