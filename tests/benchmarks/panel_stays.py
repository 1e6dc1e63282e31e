"""Fits with the stay clock on panel data, against their Markov twins."""

import pandas as pd

from tests import reference
from tests.benchmarks.timing import fitter, relative

PLAN = {"subject": "PTNUM", "death": 3, "grid": "continuous", "stay": "u"}


def panel_stays(_):
    data = pd.read_csv(reference.locate() / "data" / "idm_cav.csv")

    def fit(term):
        moves = {"1->2": "weibull(years) + dage", "1->3": "weibull(years)", "2->3": term}
        return fitter(data, {**PLAN, "transitions": moves}, "state ~ years")

    for term, target in (("weibull", 20), ("pspline", "none")):
        work = f"{term}(u) on idm_cav, in fits of the Markov twin"
        relative(work, target, fit(f"{term}(u)"), fit(f"{term}(years)"))
