"""Fits by R's survey package."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import MultiStateMarkov, Survey
from tests import reference

CASES = reference.cases_of("survey")


def add_replicates(data, rule, names):
    if "signs" in rule:
        stratum = pd.factorize(data.stratum, sort=True)[0]
        signs = np.array(rule["signs"])[:, stratum] * np.where(data.unit == 1, 1, -1)
        factors = 1 + (1 - rule["rho"]) * signs
    else:
        count = data.groupby("stratum").unit.transform("nunique")
        factors = [
            np.where(data.stratum == stratum, (data.unit != unit) * count / (count - 1), 1)
            for stratum, unit in sorted(set(zip(data.stratum, data.unit, strict=True)))
        ]
    return data.assign(**{n: data.weight * own for n, own in zip(names, factors, strict=True)})


def model_of(case):
    data = pd.read_csv(reference.locate() / "data" / case["data"])
    if "build_replicates" in case:
        data = add_replicates(data, case["build_replicates"], case["survey"]["replicates"])
    arguments = dict(case["model"], survey=Survey(**case["survey"]))
    if "censored" in arguments:
        arguments["censored"] = {int(code): own for code, own in arguments["censored"].items()}
    return MultiStateMarkov.from_formula(case["formula"], data, **arguments)


@pytest.mark.parametrize("name", CASES)
def test_estimates_errors_and_degrees_of_freedom(name):
    expect = CASES[name]["expect"]
    results = model_of(CASES[name]).fit()
    names = list(expect["params"])
    assert results.params[names].to_dict() == pytest.approx(expect["params"], abs=2e-3)
    assert results.bse[names].to_dict() == pytest.approx(expect["bse"], rel=expect["bse_within"])
    assert results.df_design == expect["df"]
