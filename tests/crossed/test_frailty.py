"""A frailty, crossed with the other options."""

import os
from dataclasses import dataclass

import numpy as np
import pytest

from tests.crossed import options
from tests.crossed.outputs import simulated
from tests.crossed.stays import compare_all

_CASES = [
    {"weights": "counts", "scheme": "exact", "hazard": "piecewise", "censoring": True},
    {"weights": "counts", "scheme": "mixed", "errors": "robust", "censoring": True, "dates": True},
    {"weights": "survey", "scheme": "exact", "hazard": "piecewise", "extra": "offset"},
    {"hidden": "phases", "grid": "continuous", "extra": "prior", "shared": True, "errors": "oim"},
][: None if os.environ.get("MSM_CROSS_ALL") else 1]


@dataclass(frozen=True)
class Frail(options.Telling):
    """Onset and death share a frailty, which a constraint holds so that so few subjects will do."""

    def arguments(self):
        arguments = super().arguments()
        moves = [self.move(1, 2), self.move(2, 3)]
        for move in moves:
            arguments["transitions"][move] += " + frailty(id)"
        held = [f"{move}:frailty(id) = 0.6" for move in moves]
        others = arguments.get("constraints") or []
        return arguments | {"constraints": [*held, *np.atleast_1d(others).tolist()]}


def predictions(results, told):
    start, end = told.unit * np.array([2, 5])
    given = {"exog": told.profile, "method": "delta"}
    cohort = {"since": told.unit, "initial": told.labels[0], **given}
    found = {
        "marginal": results.survival(start, end, **given),
        "given": results.intensities(end, frailty=1, **given) * told.unit,
        "life_table": results.life_table([start], end, **cohort) / told.unit,
    }
    return {name: one.summary_frame()[["estimate", "se"]] for name, one in found.items()}


@pytest.mark.parametrize("case", _CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_what_must_not_matter_does_not(case):
    plainest = {name: values[0] for name, values in options.OPTIONS.items()}
    compare_all(Frail(tuple((plainest | case).items())), [predictions, simulated])
