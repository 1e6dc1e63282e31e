"""The first reading of a table: settle the graph, check the rows, learn the design."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from statsmodels_msm._messages import shown
from statsmodels_msm.data.cleaning import WIDE_HINT, read_panel
from statsmodels_msm.data.evaluation import design_at
from statsmodels_msm.data.panel import Panel
from statsmodels_msm.data.suspicions import look_over
from statsmodels_msm.data.table import Table, factorize
from statsmodels_msm.data.times import grid_in_time_unit
from statsmodels_msm.exceptions import DataError, SpecificationError
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.specification.column_types import restore
from statsmodels_msm.specification.design import Design
from statsmodels_msm.specification.expressions import Scope
from statsmodels_msm.specification.formulas import Formulas, learn_design, read_formulas
from statsmodels_msm.specification.graph import read_transitions
from statsmodels_msm.specification.labels import plain, positions
from statsmodels_msm.specification.options import (
    PANEL,
    Roles,
    censoring_codes,
    read_codes,
    read_grid,
)
from statsmodels_msm.specification.parameters import map_parameters
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.usage import column_uses

_ROWS_AT_ONCE = 20_000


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


def learn_specification(
    table: Table, roles: Roles, request: Request
) -> tuple[Specification, Panel]:
    """Check the request and the table against each other."""
    names = list(table.frame.columns)
    for name, where in {roles.state: "the formula", roles.time: "the formula"}.items():
        table.column(name, where)
    _require_long(table)
    if roles.subject in (roles.state, roles.time):
        raise SpecificationError("`subject` must be a column other than state and time.")
    seen = [plain(value) for value in factorize(table.column(roles.state, "the formula"))[1]]
    censored = censoring_codes(request.censored)
    is_code = positions(seen, censored)
    states = [label for label, at in zip(seen, is_code, strict=True) if at < 0]
    graph, texts = read_transitions(request.transitions, states, censored)
    if table.has(request.death) and positions([request.death], graph.states) == [-1]:
        raise SpecificationError(
            f"`death` takes a state, and {shown(request.death)} is a column. If that holds the "
            "time of death, add a row for each death with reshape.add_deaths()."
        )
    codes = read_codes(graph, request.death, request.censored)
    grid = read_grid(grid_in_time_unit(request.grid, roles))
    formulas = read_formulas(graph, texts, request.covariates, names, request.caller)
    covariates = column_uses(formulas.expressions.values(), table.frame)
    covariates.pop(roles.time, None)
    panel = read_panel(table, roles, codes, covariates)
    ends = panel.starts + 1
    if (codes.timed[panel.code[ends]] & (panel.scheme[ends] == PANEL)).any():
        roles = replace(roles, undated_deaths=True)
    if request.suspicious:
        look_over(panel, roles)
    design = _learn(panel, formulas, roles.time)
    sample, means = _survey(panel, design)
    parameters = map_parameters(design, request.shared, request.constraints, sample, means)
    span = float(panel.time.min()), float(panel.time.max())
    known = tuple(name for name in names if isinstance(name, str))
    return Specification(roles, codes, grid, design, parameters, span, known), panel


def _require_long(table: Table) -> None:
    ids = table.column(table.subject, "`subject`")
    if len(ids) > 1 and len(factorize(ids.head(100))[1]) == min(len(ids), 100) and ids.is_unique:
        raise DataError(
            f"Each of the {len(ids):,} subjects has one row, so there is no interval to fit. The "
            f"table needs a row for each observation. {WIDE_HINT}"
        )


def _learn(panel: Panel, formulas: Formulas, time: str) -> Design:
    used = {**restore(panel.types, panel.columns), time: panel.time}
    on_last_rows = {**restore(panel.types, panel.last_columns), time: panel.time[~panel.opens]}
    return learn_design(
        panel.codes.graph,
        formulas,
        time,
        panel.types,
        used,
        on_last_rows,
        panel.weights[panel.subject],
    )


def _survey(panel: Panel, design: Design) -> tuple[Floats, Floats]:
    """Return what centring splines needs: a few rows of the design, and its means.

    Both are taken at the middles of intervals, where even a Weibull term is finite.
    The rows include each column's extremes, so that no rare level is missed.
    """
    total = np.zeros(len(design.columns))
    sample = [np.empty((len(total), 0))]
    if not any(design.basis(term) for term in design.terms):
        return sample[0], total
    weights = panel.weights[panel.subject[panel.starts]]
    for at in range(0, len(weights), _ROWS_AT_ONCE):
        rows = panel.starts[at : at + _ROWS_AT_ONCE]
        matrix = design_at(panel, design, rows, (panel.time[rows] + panel.time[rows + 1]) / 2)
        total += np.einsum("un,n->u", matrix, weights[at : at + _ROWS_AT_ONCE])
        spaced = np.linspace(0, len(rows) - 1, 200).astype(int)
        chosen = np.concatenate([matrix.argmax(axis=1), matrix.argmin(axis=1), spaced])
        sample.append(matrix[:, np.unique(chosen)])
    return np.hstack(sample), total / weights.sum()
