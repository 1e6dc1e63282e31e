"""Whether one model is a special case of another."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Bools, Floats
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design, UndefinedTermError
from statsmodels_msm.specification.predictors import Term
from statsmodels_msm.specification.specification import Specification

_MOST_INTERVALS = 1000  # are plenty to tell two terms apart
_ROUNDING = 1e-6  # of a log hazard's size
_NEAR_A_SMOOTH = 0.3  # of its spread: a penalised spline stands for any curve, but only nearly


def not_nested(
    full: Specification, restricted: Specification, panels: Sequence[Panel]
) -> list[str]:
    """Name the terms of the restricted model that the full one cannot reproduce.

    Hazards are compared by their values in both fits' rows, since one column may recode another.
    Without rows, and for other terms, there are only the names of the columns to go by.
    """
    design = restricted.design
    parameters = restricted.parameters
    offered = {use for term in full.design.terms for use in _uses(full.design, term)}
    lacking = np.zeros(len(design.names), dtype=bool)
    for term in design.terms:
        lacking[list(term.params)] = not _uses(design, term) <= offered
    lacking &= ~parameters.fixed | (parameters.offset != 0)
    if len(panels) == 2 and set(restricted.graph.rate_names) <= set(full.graph.rate_names):
        plain = design.hazard_params
        with suppress(UndefinedTermError):
            lacking[plain] = _out_of_reach(full, restricted, panels)[plain]
    return [design.label(term) for term in design.terms if lacking[list(term.params)].any()]


def _uses(design: Design, term: Term) -> set[tuple[str, bool, str]]:
    columns = [name for at in term.factors for name in design.factors[at].expression.columns]
    return {(design.predictor_of(term).name, design.is_random(term), name) for name in columns}


def _out_of_reach(full: Specification, restricted: Specification, panels: Sequence[Panel]) -> Bools:
    """Mark the parameters that move the log hazards in ways that the full model cannot."""
    rates = restricted.graph.rate_names
    offered = _log_hazards(full, panels[0], rates)
    wanted = _log_hazards(restricted, panels[1], rates)
    wanted[-1] -= offered[-1]
    spread = np.linalg.norm(wanted - wanted.mean(axis=2, keepdims=True), axis=(1, 2))
    targets = wanted.reshape(len(wanted), -1).T
    span = offered[:-1].reshape(len(offered) - 1, -1).T
    span = span / np.maximum(np.linalg.norm(span, axis=0), np.finfo(float).tiny)
    missed = np.linalg.norm(targets - span @ np.linalg.lstsq(span, targets, rcond=1e-12)[0], axis=0)
    allowed = _ROUNDING * (1 + np.linalg.norm(targets, axis=0))
    if full.curves:
        allowed += _NEAR_A_SMOOTH * spread
    beyond = missed > allowed
    parameters = restricted.parameters
    marked = parameters.basis[:, beyond[:-1]].any(axis=1)
    if beyond[-1]:  # by the values at which either model holds its parameters
        held = np.array(full.design.names)[full.parameters.offset != 0]
        marked |= (parameters.offset != 0) | np.isin(restricted.design.names, held)
    return np.asarray(marked)


def _log_hazards(spec: Specification, panel: Panel, rates: Sequence[str]) -> Floats:
    """Return (each free parameter and lastly the fixed ones, rates, some intervals)."""
    rows = np.random.default_rng(0).permutation(panel.starts)[:_MOST_INTERVALS]
    middles = (panel.time[rows] + panel.time[rows + 1]) / 2
    directions = np.vstack([spec.parameters.basis.T, spec.parameters.offset])
    table = spec.design.table(directions)[:, [spec.graph.rate_names.index(one) for one in rates]]
    return np.asarray(table @ spec.design.matrix(take(panel.columns, rows), middles))
