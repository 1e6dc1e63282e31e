"""The checks of fit under the stay clock, crossed with the other options."""

import pytest

from tests.crossed import options, test_stay_fits, test_stay_visits
from tests.crossed.test_invariants import agree

_CASES = {
    "exact": (test_stay_fits, {"weights": "counts", "censoring": True, "dates": True}),
    "panel": (test_stay_visits, {"weights": "counts", "censoring": True, "shared": True}),
}


def checks(results, told):
    exact = told["scheme"] == "exact"
    moves = results.check_moves("u" if exact else "x", nrep=0)
    found = {
        "check_moves": moves.summary_frame().iloc[:, 3:],
        "check_markov": results.check_markov().statistic,
    }
    if exact:  # between visits, survival takes seconds
        survival = results.check_survival([told.unit])
        occupancy = results.check_occupancy(3 * told.unit, times=[4 * told.unit])
        found["check_survival"] = survival.summary_frame().iloc[:, 2:-1]
        found["check_occupancy"] = occupancy.summary_frame().iloc[:, 2:-1]
    return found


@pytest.mark.parametrize("scheme", _CASES)
def test_what_must_not_matter_does_not(scheme):
    module, own = _CASES[scheme]
    usual = {"scheme": scheme, "grid": "continuous", "hazard": "gompertz", "errors": "oim"}
    told = module.WithClock(tuple((dict.fromkeys(options.OPTIONS, False) | usual | own).items()))
    other = told.but(labels=("well", "ill", "dead"), shuffled=True, unit=12, shift=100, copies=True)
    agree(told, other, [checks])
