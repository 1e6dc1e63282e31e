"""Hidden states in a summary: their parameters on a natural scale, and what was assumed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from statsmodels_msm._messages import amount, listing
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.prediction.hidden_states import typical_predictors
from statsmodels_msm.prediction.ranges import Range
from statsmodels_msm.prediction.uncertainty import Uncertainty, is_open
from statsmodels_msm.specification.schemes import EXACT
from statsmodels_msm.specification.specification import Specification


def natural_table(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None
) -> pd.DataFrame:
    """Tabulate probabilities, means and standard deviations, at the covariates' means."""
    rows = []
    for submodel in spec.observation.submodels:
        drawn = Uncertainty(fit, "delta")
        eta = typical_predictors(spec, submodel, drawn.params)
        for heading, label, values, bounds in submodel.natural(eta):
            slopes, flat, _ = drawn.split(values)
            error = np.nan if is_open(values[0], flat) else np.linalg.norm(slopes)
            steps = critical_value(alpha, t_df) * error * np.array([[-1, 1]])
            limits = Range(*bounds).stepped(values[:1], steps)[0]
            rows.append((heading, label, values[0], error, *limits))
    return pd.DataFrame(rows, columns=["heading", "label", "estimate", "se", "lower", "upper"])


def hidden_notes(spec: Specification, counts: PanelCounts) -> Iterator[str]:
    """Say what is assumed of hidden states and phases."""
    for submodel in spec.observation.submodels:
        yield from submodel.notes
    if len(spec.design.columns) > spec.design.width:
        yield "The table of hidden states is at the means of the covariates."
    yield from spec.observation.first_state_notes()
    if timed := counts.schemes[spec.codes.fallible, EXACT].sum():
        yield (
            f"Under misclassification, an exactly timed row ({amount(timed)} here) may or may not "
            "be a move. Its likelihood then adds a density to a probability, as in R's msm, and "
            "the estimates depend on the unit of time. Mark such rows, and those before them, in "
            "`true_state`."
        )
    counted = zip(spec.graph.states, np.bincount(spec.graph.reported), strict=True)
    if phased := [f"{state} ({count})" for state, count in counted if count > 1]:
        yield (
            f"States with phases: {listing(phased, 20, quote=False)}. Every entry to one, and a "
            "subject's first row in it, is in phase 1. That is wrong for a stay that began before "
            "the study."
        )
