"""Fits with dated moves or prompted visits, against plain fits to as many rows."""

import time

from tests.benchmarks.timing import fitter, relative
from tests.counted import events, studies

SUBJECTS = 20_000
REML = {"smoothing": "reml"}
HAZARDS = {"constant": "x", "Gompertz": "gompertz(t) + x", "spline": "pspline(t) + x"}
# The gaps between scheduled visits that give a plain study about as many rows.
DESIGNS = [({"dated": ["1->2"]}, 1.42), ({"visit_rates": studies.VISITS}, 1.04)]


def tables(counted, gap):
    """Return the study with counted events, and a plain one of the same process.

    To read the first as plain would flatter us: so wrong a model takes many more iterations.
    """
    data = studies.table(tuple(counted.get("dated", ())), "visit_rates" in counted, SUBJECTS)
    plain = events.simulate(studies.process(studies.TRUTH), SUBJECTS, gap=gap)
    return data, plain


def counted_events(_):
    for counted, gap in DESIGNS:
        data, plain = tables(counted, gap)
        print(f"{len(data):,} rows with {next(iter(counted))}, and {len(plain):,} without")
        for kind, formula in HAZARDS.items():
            given = {"subject": "id", "transitions": dict.fromkeys(studies.FORMULAS, formula)}
            given |= {"death": 4, "censored": 99, "observation": "how", "grid": "continuous"}
            # A trend in the visits alone would put only one of the two fits on a mesh.
            own = (
                {"visit_rates": "x"} if kind == "constant" and "visit_rates" in counted else counted
            )
            fits = fitter(data, given | own, **REML), fitter(plain, given, **REML)
            work = f"{kind} hazards, in plain fits by CPU time"
            relative(work, 1.5, *fits, repeats=3, clock=time.process_time)
