"""What the rows say of a frailty: how many levels it has, and where its z is standard normal."""

from collections.abc import Iterator

import numpy as np

from statsmodels_msm.data.panel import Panel
from statsmodels_msm.exceptions import SpecificationError
from statsmodels_msm.fitting.solving import has_few_levels
from statsmodels_msm.likelihood.problem import PanelProblem


def require_several_levels(problem: PanelProblem) -> None:
    """Refuse a frailty that all the subjects share."""
    frailty = problem.spec.design.frailty
    if frailty and len(problem.coarsest.weights) < 2:
        raise SpecificationError(
            f"{frailty.term} needs two levels or more, and the fitted rows have one. Remove it."
        )


def frailty_notes(problem: PanelProblem) -> Iterator[str]:
    """Say if subjects enter unalike, and if the levels are too few to count a spline's edf by."""
    frailty = problem.spec.design.frailty
    if not frailty:
        return
    times, codes = (len(set(own)) for own in problem.panels.total(_entries))
    counts = {"at different times": times, "in different states": codes}
    ways = [way for way, count in counts.items() if count > 1]
    if ways:
        yield (
            f"Subjects enter {' and '.join(ways)}. The frail leave first, so z cannot be quite "
            "standard normal at every first row. The time of entry and the first state, as "
            "covariates, absorb some of the shift."
        )
    if problem.spec.curves and has_few_levels(problem):
        yield (
            f"The edf of the splines rest on the scores of the few levels of {frailty.term}, and "
            "are too small. For large groups use random()."
        )


def _entries(panel: Panel) -> tuple[list[float], list[int]]:
    """Return the first and the last time of entry, and the codes of the first rows."""
    times = panel.time[panel.firsts]
    return [times.min(), times.max()], np.unique(panel.code[panel.firsts]).tolist()
