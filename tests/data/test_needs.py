"""An interval needs only the covariates that its likelihood uses."""

import io

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import (
    DataError,
    DataWarning,
    MultiStateMarkov,
    MultiStateMarkovResults,
    PredictionWarning,
    reshape,
    simulate,
)

MOVES = {"well->ill": "1", "well->dead": "1", "ill->dead": "size"}


def relapses(n=400):
    """Exact times, with columns that exist only from the relapse on."""
    rng = np.random.default_rng(4)
    onset = rng.exponential(10, n)
    size = rng.lognormal(size=n)
    death = onset + rng.exponential(3 / np.sqrt(size))
    wide = pd.DataFrame(
        {"onset": np.where(onset < 10, onset, np.nan), "last": np.minimum(death, 10)}
    ).assign(died=death < 10, size=size, kind=rng.choice(["a", "b", "c"], n))
    rows = reshape.from_events(wide, {"ill": "onset", "dead": ("last", "died")}, first="well")
    rows["since"] = rows["time"].where(rows["state"] == "ill")
    rows[["size", "kind"]] = rows[["size", "kind"]].where(rows["state"] == "ill")
    return rows, np.sum(onset < 10) / np.minimum(onset, 10).sum()


def fit(data, transitions=MOVES, **options):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=transitions, **options
    ).fit()


def visits(n=500, **options):
    size = {"size": np.random.default_rng(0).normal(size=n)}
    plan = {"visits": range(6), "exog": size, "death": "dead", "rng": 1}
    return simulate(MOVES, [-2, -3, -1.5, 0.5], **plan | options)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize(
    "term",
    [
        "size",
        "center(np.log(size))",
        "kind",
        "bs(size, df=4)",
        "random(kind)",
        "weibull(time - since)",
        "piecewise(time - since, [1])",
    ],
)
def test_time_before_a_relapse_needs_nothing_of_it(term, missing):
    rows, rate = relapses()
    options = {"observation": "exact", "missing": missing, "grid": "continuous"}
    whole = fit(rows, {"well->ill": "1", "ill->dead": term}, **options)
    np.testing.assert_allclose(np.exp(whole.params.iloc[0]), rate, rtol=1e-4)
    later = rows[rows["state"] != "well"]
    alone = fit(later, {"ill->dead": term}, **options)
    np.testing.assert_allclose(whole.params.iloc[1:], alone.params, atol=0.01)


def test_a_smooth_is_learnt_where_its_covariate_is_given():
    rows = relapses()[0]
    term, options = "pspline(time - since, k=5)", {"observation": "exact", "grid": "continuous"}
    whole = fit(rows, {"well->ill": "1", "ill->dead": term}, **options)
    alone = fit(rows[rows["state"] != "well"], {"ill->dead": term}, **options)
    np.testing.assert_allclose(whole.edf - 1, alone.edf, atol=0.02)


def test_visits_that_rule_a_state_out_need_nothing_of_it():
    data = visits()
    well = data["state"] == "well"
    stays = well & well.groupby(data["id"]).shift(-1, fill_value=False)
    inner = stays & well.groupby(data["id"]).shift(1, fill_value=False)
    coded = data.assign(state=data["state"].mask(inner & (data["time"] == 2), "alive"))
    gaps = coded.assign(size=data["size"].mask(stays))
    options = {"death": "dead", "censored": "alive"}
    np.testing.assert_allclose(fit(gaps, **options).params, fit(coded, **options).params, rtol=1e-6)


def test_a_state_passed_unseen_needs_its_covariate():
    data = visits()
    ever = (data["state"] == "ill").groupby(data["id"]).transform("any")
    data["size"] = data["size"].where(ever)
    with pytest.raises(DataError, match="may have passed through 'ill' unseen"):
        fit(data, death="dead")
    with pytest.warns(DataWarning, match="missing for most who are not seen there"):
        MultiStateMarkov.from_formula(
            "state ~ time", data, subject="id", transitions=MOVES, death="dead", missing="drop"
        )
    assert fit(data.fillna({"size": 0}), death="dead").converged


def test_dropping_does_not_select_intervals_by_their_ends():
    data = visits()
    lost = data["id"] % 3 == 0
    found = fit(data.assign(size=data["size"].mask(lost)), death="dead", missing="drop")
    np.testing.assert_allclose(found.params, fit(data[~lost], death="dead").params, rtol=1e-6)


def test_a_covariate_of_an_earlier_state_is_not_needed_later():
    data = visits()
    moves = {"well->ill": "size", "well->dead": "1", "ill->dead": "1"}
    gaps = data.assign(size=data["size"].where(data["state"] == "well"))
    found = fit(gaps, moves, death="dead", missing="drop")
    np.testing.assert_allclose(found.params, fit(data, moves, death="dead").params, rtol=1e-6)


def test_simulation_says_what_it_borrows_and_can_be_fitted():
    moves = {"well->ill": "1", "ill->dead": "size"}
    results = fit(relapses()[0], moves, observation="exact")
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    with pytest.warns(PredictionWarning, match="lacks 'size' where the real subjects"):
        again = MultiStateMarkovResults.load(file).simulate(rng=0)
    refit = fit(again, moves, observation="exact")
    assert (np.abs(refit.params - results.params) < 4 * results.bse).all()
