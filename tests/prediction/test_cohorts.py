"""Where a life table's cohort starts, and who is counted in it."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

from statsmodels_msm import MultiStateMarkovResults, PredictionWarning, SpecificationError, simulate
from tests import studies

ONE_WAY = {"2->3": "frail", "1->3": "frail", "1->2": "frail"}
SAVED = Path(__file__).parents[1] / "saved"


@cache
def study(mixed):
    """Return a study with entry from 50 to 70, in which perhaps some enter ill."""
    rng = np.random.default_rng(0)
    truth = {
        f"{move}:{term}": b for move in ONE_WAY for term, b in [("Intercept", -3), ("frail", 1)]
    }
    visits = rng.uniform(50, 70, (500, 1)) + np.arange(0, 9, 2)
    first = {1: 0.7, 2: 0.3} if mixed else 1
    exog = {"frail": [0, 1] * 250}
    return simulate(
        ONE_WAY, truth, visits=visits, exog=exog, initial=first, death=3, time="t", rng=1
    )


def generator(results, frail):
    a, b, c = (
        np.exp(results.params[f"{move}:Intercept"] + frail * results.params[f"{move}:frail"])
        for move in ("1->2", "1->3", "2->3")
    )
    return np.array([[-a - b, a], [0, -c]])


@pytest.mark.parametrize("origin", [0, 49, 100])
@pytest.mark.parametrize("order", [1, -1])
def test_the_cohort_starts_as_the_earliest_entrants_did(order, origin):
    data = study(True)
    entrants = data.drop_duplicates("id").nsmallest(50, "t")
    first = entrants["state"].value_counts(normalize=True)[[1, 2]].to_numpy()
    moves = dict(list(ONE_WAY.items())[::order])
    results = studies.model(data.assign(t=data["t"] - origin), transitions=moves).fit()
    q = generator(results, 1)
    living = first @ expm((60 - data["t"].min()) * q)
    with pytest.warns(PredictionWarning, match="earliest 50 entrants.*Another first state"):
        table = results.life_table([60 - origin], exog={"frail": 1}, draws=0).matrix()
    np.testing.assert_allclose(
        table[[1, 2]].iloc[0], living @ np.linalg.inv(-q) / living.sum(), 1e-6
    )


def test_a_start_that_all_shared_is_no_guess_and_earlier_ages_keep_it():
    results = studies.model(study(False), transitions=ONE_WAY).fit()
    found = results.prevalence([50, 60], {"frail": 0})
    assert "in state 1, as every subject did" in found.notes[0]
    living = expm((60 - study(False)["t"].min()) * generator(results, 0))[0]
    np.testing.assert_allclose(found.matrix()[[1, 2]], [[1, 0], living / living.sum()], atol=1e-7)


@pytest.mark.parametrize("method", ["simulation", "delta"])
def test_an_average_is_among_survivors(method):
    results = studies.model(study(True), transitions=ONE_WAY).fit()

    def truth(params):
        fit = pd.Series({"params": params})
        living = [w * expm(15 * generator(fit, frail))[0] for frail, w in enumerate([1, 3])]
        years = sum(one @ np.linalg.inv(-generator(fit, at)) for at, one in enumerate(living))
        return np.array([sum(living)[1], *years]) / np.sum(living)

    asked = {"exog": {"frail": [0, 1]}, "since": 55, "initial": 1, "method": method}
    asked |= {"average": True, "weights": [1, 3]}
    parts = (
        results.prevalence(70, **asked).select(to=2),
        results.life_table([70], **asked).select(to=[1, 2]),
    )
    found = pd.concat(one.summary_frame() for one in parts)[["estimate", "se"]]
    wanted = results.derive(truth, method=method).summary_frame()[["estimate", "se"]]
    np.testing.assert_allclose(found, wanted, rtol=1e-4)


def test_nothing_comes_before_a_birth_cohort():
    moves = {"1->2": "gompertz(t)", "2->1": "1"}
    data = simulate(moves, [-3, 0.02, -3], visits=range(11), n=300, time="t")
    results = studies.model(data, transitions=moves, death=None, grid="continuous").fit()
    np.testing.assert_allclose(results.prevalence(2).matrix(), results.predict(0, 2).loc[[1]], 1e-5)
    constant = studies.model(data, transitions=list(moves), death=None).fit()
    with pytest.warns(PredictionWarning, match="long run. Every subject began in one state"):
        constant.prevalence(2)


def test_shares_by_age_are_matched_by_age():
    results = studies.model(study(True), transitions=ONE_WAY).fit()
    shares = pd.DataFrame(
        {2: [0.4, 0.2, 0.1], 1: [0.6, 0.8, 0.9]}, pd.Index([70, 65, 60], name="t")
    )
    found = results.life_table([60, 70], exog={"frail": [0, 1]}, initial=shares, draws=0)
    wanted = shares.loc[[60, 70], [1, 2]] @ np.linalg.inv(-generator(results, 1))
    np.testing.assert_allclose(found.matrix(profile=1)[[1, 2]], wanted, rtol=1e-7)
    with pytest.raises(SpecificationError, match=r"one row, and no more, for each of 62"):
        results.life_table([60, 62], exog={"frail": 0}, initial=shares)
    with pytest.warns(PredictionWarning, match="taken as profiles.*rename_axis"):
        results.life_table([60, 70], exog={"frail": 0}, initial=shares.rename_axis("age"))


def test_an_estimate_as_initial_is_matched_by_label():
    results = studies.model(study(True), transitions=ONE_WAY).fit()
    rows = pd.DataFrame({"frail": [0, 1]}, ["hale", "frail"])
    shares = results.prevalence([60, 65, 70], rows, since=55, initial=1)
    found = results.life_table([70, 60], exog=rows[::-1], initial=shares)
    wanted = results.life_table([60, 70], exog=rows, since=55, initial=1)
    np.testing.assert_allclose((found - wanted).summary_frame().iloc[:, 4:], 0, atol=1e-6)
    numbered = results.prevalence(60, {"frail": [0, 1]}, since=55, initial=1)
    for exog in ({"frail": [1, 0]}, {"frail": 1}, rows[::-1]):
        with pytest.raises(SpecificationError, match="not the rows of `exog`"):
            results.life_table([60], exog=exog, initial=numbered)


def test_an_older_file_without_rows_asks_for_the_start():
    bare, whole = (
        MultiStateMarkovResults.load(SAVED / f"format2_{kind}.pickle") for kind in ("bare", "whole")
    )
    asked = {"time": 2, "exog": {**studies.PROFILE, "site": "west"}, "since": 1.5, "draws": 0}
    with pytest.raises(SpecificationError, match="Give `initial`"):
        bare.prevalence(**asked)
    assert (
        bare.prevalence(**asked, initial=1)
        .matrix()
        .equals(whole.prevalence(**asked, initial=1).matrix())
    )
    with pytest.warns(PredictionWarning, match="earliest 30 entrants"):
        whole.prevalence(**asked)
