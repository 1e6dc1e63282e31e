"""Hidden states in a summary: their parameters on a natural scale, and what was assumed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from statsmodels_msm._messages import amount, listing
from statsmodels_msm.data.panel_counts import PanelCounts
from statsmodels_msm.fitting.output import FitOutput
from statsmodels_msm.inference.wald import critical_value
from statsmodels_msm.numerics.arrays import Floats
from statsmodels_msm.numerics.families import FAMILIES
from statsmodels_msm.prediction.emissions import error_matrix, first_states, linear_predictors
from statsmodels_msm.prediction.ranges import POSITIVE, PROBABILITY, Range
from statsmodels_msm.prediction.uncertainty import plan_uncertainty
from statsmodels_msm.specification.observation import ERRORS, INITIAL
from statsmodels_msm.specification.options import EXACT
from statsmodels_msm.specification.specification import Specification


def _natural(spec: Specification, params: Floats) -> Iterator[tuple[str, str, Floats, Range]]:
    """Yield a heading, a label, values for each row of `params`, and their range."""
    states, observation = spec.graph.states, spec.observation
    for at, source in enumerate(observation.submodels):
        typical = observation.typical[spec.design.columns_of(observation.predictors[at]), None]
        eta = linear_predictors(spec, at, params, typical)[:, :, 0]
        if source.kind == ERRORS:
            chances = error_matrix(spec, eta[:, 0])
            for true, recorded in spec.codes.errors:
                yield (
                    "Probability of a wrong record",
                    f"{states[true]} as {states[recorded]}",
                    chances[true, recorded],
                    PROBABILITY,
                )
        elif source.kind == INITIAL:
            chances = first_states(spec, eta[:, 0])
            for state in np.flatnonzero(spec.codes.lasting):
                yield (
                    "Probability of the first state",
                    str(states[state]),
                    chances[state],
                    PROBABILITY,
                )
        else:
            family, one = FAMILIES[source.kind], np.array(1.0)
            bounds, what = family.range(one), "probability" if family.counted else "mean"
            for label, own in zip(spec.graph.labels(spec.codes.lasting), eta, strict=True):
                heading = f"{source.name} ({source.kind})"
                yield (
                    heading,
                    f"{what} in state {label}",
                    family.mean(one, own[0]),
                    Range(*bounds),
                )
                for name, value in zip(source.extras, own[1:], strict=True):
                    yield (
                        heading,
                        f"{name.removeprefix('log_')} in state {label}",
                        np.exp(value),
                        POSITIVE,
                    )


def natural_table(
    spec: Specification, fit: FitOutput, alpha: float, t_df: float | None
) -> pd.DataFrame:
    """Tabulate probabilities, means and standard deviations, at the covariates' means."""
    drawn, rows = plan_uncertainty(fit, 1, None, "delta"), []
    for heading, label, values, bounds in _natural(spec, drawn.params):
        slopes, withheld = drawn.split(values[None])
        error = np.nan if withheld[0] else np.linalg.norm(slopes)
        limits = bounds.stepped(
            values[:1], critical_value(alpha, t_df) * error * np.array([[-1, 1]])
        )
        rows.append((heading, label, values[0], error, *limits[0]))
    return pd.DataFrame(rows, columns=["heading", "label", "estimate", "se", "lower", "upper"])


def hidden_notes(spec: Specification, counts: PanelCounts) -> Iterator[str]:
    """Say what is assumed of hidden states and phases."""
    graph, observation = spec.graph, spec.observation
    if spec.codes.errors:
        yield (
            "Hazards and predictions are of the true states. The model's `state_table`, and the "
            "counts in these notes, are of recorded ones."
        )
    if len(spec.design.columns) > spec.design.width:
        yield "The table of hidden states is at the means of the covariates."
    if observation.fixed_initial is not None:
        fixed = [
            f"{p:.3g} for {s}"
            for s, p in zip(graph.states, observation.fixed_initial, strict=True)
            if p
        ]
        yield f"The first state has the fixed probabilities {listing(fixed, 20, quote=False)}."
    elif observation and not observation.has_initial:
        yield "The likelihood is conditional on each subject's first state, which is known."
    if spec.codes.errors and (timed := counts.schemes[spec.codes.fallible, EXACT].sum()):
        yield (
            f"Under misclassification, an exactly timed row ({amount(timed)} here) may or may "
            f"not be a "
            "move. Its likelihood then adds a density to a probability, as in R's msm, and the "
            "estimates "
            "depend on the unit of time. Mark such rows, and those before them, in `true_state`."
        )
    if graph.phases:
        phased = [f"{s} ({n})" for s, n in zip(graph.states, graph.phases, strict=True) if n > 1]
        yield (
            f"States with phases: {listing(phased, 20, quote=False)}. Every entry to one, and a "
            f"subject's "
            "first row in it, is in phase 1. That is wrong for a stay that began before the study."
        )
