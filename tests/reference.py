"""Outside fits on real data, found through MSM_REFERENCE_DIR. They are not in the repository.

tests/references/rebuild.R makes such a folder, with every case but those of NOT_REBUILT.
"""

import json
import os
from functools import cache
from pathlib import Path

import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov

NOT_REBUILT = {
    "paq_gompertz": "its data are from R's SmoothHazard",
    "paquid_dependency": "its data are from R's lcmm",
    "hrs_self_rated_health": "its data are from R's LMest",
    "ageing_gompertz": "its data are one draw of an outside simulation",
    "ageing_spline_lambda_10": "it is an independent NumPy fit",
    "ageing_spline_grid": "it is an independent NumPy fit",
    "idm_splines_lambda_0.1": "it is an independent NumPy fit",
    "idm_splines_lambda_1": "it is an independent NumPy fit",
    "idm_splines_lambda_10": "it is an independent NumPy fit",
    "cav_gompertz_continuous": "it is a fit by R's nhm",
    "paq_weibull_continuous": "it is a published fit, to data from R's SmoothHazard",
    "sp_ratings_boundary": "it is a published fit, to data from R's ctmcd",
}


@cache
def locate():
    """Return the folder that holds `reference/` and `data/`, or None."""
    given = os.environ.get("MSM_REFERENCE_DIR")
    if not given:
        return None
    folder = Path(given)
    return folder.parent if (folder / "cases.json").exists() else folder


def has_table(name):
    return bool(locate()) and (locate() / "data" / f"{name}.csv").exists()


@cache
def cases():
    return json.loads((locate() / "reference" / "cases.json").read_text())


@cache
def hidden_cases():
    return json.loads((locate() / "reference" / "hidden.json").read_text())


@cache
def cases_of(name):
    path = locate() and locate() / "reference" / f"{name}.json"
    return json.loads(path.read_text()) if path and path.exists() else {}


def holds_with_errors(case, model, estimates, errors):
    """Fit a case: estimates agree within so many standard errors, and those within a share."""
    expect, at = case["expect"], case["at"]
    results = model.fit(cov_type="oim")
    assert model.k_free == expect["k_free"]
    assert -2 * results.llf == pytest.approx(expect["minus2ll"], abs=0.005)
    assert -2 * model.loglike(at["params"]) == pytest.approx(at["minus2ll"], abs=1e-3)
    for name, value in expect["params"].items():
        error = expect["bse_oim"][name]
        assert results.params[name] == pytest.approx(value, abs=estimates * error), name
        assert results.bse[name] == pytest.approx(error, rel=errors), name
    return results


def stay_cases():
    return cases_of("stays")


def case(name):
    return (stay_cases() | hidden_cases() | cases())[name]


def table(name):
    return pd.read_csv(locate() / "data" / case(name)["data"])


def arguments(name):
    found = dict(case(name)["model"])
    if "censored" in found:
        found["censored"] = {int(code): states for code, states in found["censored"].items()}
    if "background" in found:
        rates = pd.read_csv(locate() / "data" / found["background"]["table"])
        found["background"] = {**found["background"], "table": rates}
    return found


def model(name):
    return MultiStateMarkov.from_formula(case(name)["formula"], table(name), **arguments(name))
