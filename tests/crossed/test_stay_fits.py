"""Fits with the stay clock on exact times, crossed with the other options."""

from dataclasses import dataclass

import numpy as np
import pytest

from tests.crossed import options
from tests.crossed.stays import compare_all

_NAMES = [
    "weights",
    "grid",
    "hazard",
    "extra",
    "hidden",
    "errors",
    "censoring",
    "dates",
    "shared",
    "constraints",
]
_CASES = [
    ("none", "continuous", "gompertz", "random", "phases", "oim", True, False, True, False),
    ("counts", "step", "quantile", "offset", False, "robust", False, True, False, True),
    ("survey", "observed", "piecewise", "prior", "outcomes", "opg", True, True, True, True),
]


@dataclass(frozen=True)
class WithClock(options.Telling):
    """Recovery depends on the time since onset, and onset on the stay unless that has phases."""

    def table(self):
        data = super().table()
        return data.assign(spent=self.unit * (1 + data["z"]) / 2)

    def arguments(self):
        arguments = super().arguments()
        moves = arguments["transitions"]
        moves[self.move(2, 1)] += " + u + I(t - u)"
        if self["hidden"] != "phases":
            moves[self.move(1, 2)] = moves[self.move(1, 2)].replace("(t", "(u")
        return arguments | {"stay": {"name": "u", "first": "spent"}}


def estimates(results, told):
    clocks = [f"{told.move(2, 1)}:{term}" for term in ("u", "I(t - u)")]
    influence = results.check_influence().summary_frame()["influence"]
    return {
        "clocks": results.conf_int().loc[clocks] * told.unit,
        "hazard_ratios": results.hazard_ratios().loc[f"{told.move(1, 2)}:x"],
        "edf": results.edf,
        "check_influence": influence.max(),
    }


def predictions(results, told):
    start, end = told.unit * np.array([1, 2.5])
    exog = told.profile | {"spent": 0.5 * told.unit}
    given = {"stayed": "spent", "initial": told.labels[1], "draws": 0}
    spent = results.life_expectancy(start, end, exog, **given).select(to="total")
    return {"life_expectancy": spent.summary_frame()["estimate"] / told.unit}


@pytest.mark.parametrize("case", _CASES, ids=lambda case: "-".join(map(str, case[:5])))
@pytest.mark.filterwarnings("ignore:In 1 of 2 bootstrap refits a parameter went to a boundary")
def test_what_must_not_matter_does_not(case):
    given = dict.fromkeys(options.OPTIONS, False) | dict(zip(_NAMES, case, strict=True))
    told = WithClock(tuple((given | {"scheme": "exact"}).items()))
    compare_all(told, [estimates, predictions])
