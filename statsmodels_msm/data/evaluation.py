"""The design on a panel's rows, with errors that point into the user's table."""

import numpy as np
import pandas as pd

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.specification.column_types import take
from statsmodels_msm.specification.design import Design, UndefinedTermError

_JUST = 1e-6  # of an interval: clear of an instant, and of rounding
_MEND = "Mend those rows, or change the term."


def emission_design(panel: Panel, design: Design, predictors: Ints, rows: Ints) -> Floats:
    """Evaluate the `columns_of` of some predictors, on these rows' own values."""
    try:
        wanted = design.columns_of(predictors)
        return design.matrix(take(panel.emission_columns, rows), panel.time[rows], wanted)
    except UndefinedTermError as error:
        rule = f"The term {error.term} must be finite on the rows that it describes."
        raise panel.table.broken(rule, panel.row[rows[error.rows]], _MEND) from None


def design_at(panel: Panel, design: Design, rows: Ints, time: Floats) -> Floats:
    """Evaluate the design with the covariates of these rows, at these times."""
    try:
        return _matrix(panel, design, rows, time)
    except UndefinedTermError as error:
        if error.why:
            rule = "The table of `background` must cover every subject throughout."
            broken = pd.unique(panel.row[rows[error.rows]])
            raise panel.table.broken(rule, broken, error.why) from None
        term = error.term
        broken, first = np.unique(panel.row[rows[error.rows]], return_index=True)
        failed = rows[error.rows[first]]
        when = time[error.rows[first]]
    name = design.time
    remedy = _MEND
    if any(design.factors[at].expression.name == term for at in design.stay_factors):
        remedy = f"If it takes the log of 0, shift that, as in weibull({name} - {design.stay} + 1)."
        if _finite_just_after(panel, design, failed, when):
            remedy = f'It has no value on entry, where {design.stay} = 0: use grid="continuous".'
    elif "weibull(" in term or ("log" in term and name in term):
        remedy = (
            f"shift the time, as in weibull({name} + 1), count it from an earlier origin such as "
            f"birth, or use gompertz({name})."
        )
        if _finite_just_after(panel, design, failed, when):
            remedy = f'for a history that starts at 0 use grid="continuous"; otherwise {remedy}'
        remedy = f"A Weibull hazard, like any in log time, is defined only after time 0: {remedy}"
    rule = f"The term {term} must be finite wherever hazards are evaluated."
    remedy += " Where no hazard uses a covariate's value, make it missing."
    raise panel.table.broken(rule, broken, remedy, lambda i: f"not finite at {name} = {when[i]:g}")


def extrapolation(panel: Panel, design: Design) -> list[str]:
    """Say which penalised terms a panel would use beyond what they learnt."""
    if not design.stay:
        return design.extrapolation(panel.columns, panel.time)
    rows = np.tile(panel.starts, 2)  # a move resets the clock, so no row shows a stay's end
    time = panel.time[np.append(panel.starts, panel.starts + 1)]
    return design.extrapolation(take(panel.columns, rows), time, panel.during[rows])


def _matrix(panel: Panel, design: Design, rows: Ints, time: Floats) -> Floats:
    states = panel.during[rows] if design.stay else None
    return design.matrix(take(panel.columns, rows), time, states=states)


def _finite_just_after(panel: Panel, design: Design, rows: Ints, time: Floats) -> bool:
    """Say whether the design fails only at single instants, which the continuous grid skips."""
    start = np.maximum(time, panel.time[rows])
    try:
        _matrix(panel, design, rows, start + _JUST * (panel.time[rows + 1] - start))
    except UndefinedTermError:
        return False
    return True
