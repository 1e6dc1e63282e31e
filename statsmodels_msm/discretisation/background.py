"""What the background adds to stretches in one state. No parameter moves it."""

import numpy as np

from statsmodels_msm.discretisation.mesh import Spans, left_steps
from statsmodels_msm.exceptions import DataError
from statsmodels_msm.numerics.arrays import Floats, Ints
from statsmodels_msm.numerics.poisson import Known
from statsmodels_msm.specification.column_types import Columns, take
from statsmodels_msm.specification.design import UndefinedTermError
from statsmodels_msm.specification.specification import Specification
from statsmodels_msm.specification.timeline import Timeline


def known_hazards(
    spec: Specification, spans: Spans, state: int, exits: Ints, moved: Floats
) -> Known | None:
    """Integrate it exactly, and look it up for the `exits`, at the times when they `moved`."""
    design = spec.design
    transitions = np.array(spec.graph.background, dtype=int)
    count = np.count_nonzero(spec.graph.source[transitions] == state)
    if not count:
        return None

    def log_rates(columns: Columns, time: Floats) -> Floats:
        try:
            return np.asarray(design.matrix(columns, time, np.array([design.known_column]))[0])
        except UndefinedTermError as error:  # whose rows a partition then finds
            raise DataError(f"The table of `background` lacks a rate. {error.why}") from None

    edges = Timeline(design, spec.span, design.net.hazard_factors)
    owner, time, log_width, *_ = left_steps(edges, spans, None)
    pieces = np.exp(log_rates(take(spans.columns, owner), time[0]) + log_width[0])
    at_exit = np.where(np.isin(exits, transitions), log_rates(spans.columns, moved), -np.inf)
    return Known(count * np.bincount(owner, pieces).astype(float), at_exit)
