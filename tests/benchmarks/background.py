"""Fits with a yearly life table by age, sex and year, against the same fits without it."""

from itertools import product

import numpy as np
import pandas as pd

from tests.background import studies
from tests.benchmarks.timing import fitter, relative


def background(use_r):
    table = pd.DataFrame(product(range(110), "FM", range(1990, 2015)), columns=list(studies.BY))
    table["rate"] = 0.05 * np.exp(0.09 * (table["age"] - 80))
    for work, most, plan in [
        ("exact times", 2, {"observation": "exact"}),
        ("visits", 5, {"death": 3}),
    ]:
        data = studies.cohort("observation" in plan).rename(columns={"time": "t"})
        copies = (
            data.assign(id=data["id"] + 1000 * k, t=data["t"] * (1 + k / 997)) for k in range(60)
        )
        many = pd.concat(copies)
        moves = studies.FORMULAS | {"1->3": "gompertz(t)"}
        plain = {"subject": "id", "transitions": moves, "grid": "continuous", **plan}
        known = studies.background(
            table=table, by={"age": "age + t", "sex": "sex", "year": "year + t"}
        )
        pair = fitter(many, plain | {"background": known}), fitter(many, plain)
        relative(f"a life table on {work} of 18,000 subjects, in fits without it", most, *pair)
