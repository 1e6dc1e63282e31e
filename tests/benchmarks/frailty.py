"""One start of a fit with a frailty for each subject, against the plain fit to the same panel."""

import time

from tests.benchmarks.timing import relative
from tests.frailty import studies

SUBJECTS = 10_000


def frailty(_):
    data = studies.illness(SUBJECTS)
    for others, grid in (("x", "observed"), ("gompertz(t) + x", "continuous")):

        def fit(formula, grid=grid):
            return lambda: studies.model(data, formula, grid=grid).fit(starts=1)

        work = f"frailty(id) on the {grid} grid, in plain fits by CPU time"
        fits = fit(f"{others} + frailty(id)"), fit(others)
        relative(work, 100, *fits, repeats=2, clock=time.process_time)
