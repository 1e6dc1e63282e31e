"""Intervals and checks under a survey's design, against plain sums over its units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, IdentificationWarning, PredictionWarning, Survey
from tests.validation.survey import WOMAN, jackknifed, model, sample

DF = 6  # fewer than there are parameters
LIMITS = ["lower", "upper"]


@pytest.fixture(scope="module")
def data():
    return sample(1, strata=DF)


@pytest.fixture(scope="module")
def results(data):
    return model(data).fit()


def linearised(data, statistic):
    """Return a statistic's deviations, by moving a little weight between each stratum's units."""
    rows = []
    for stratum in range(DF):
        step = 1e-4 * (data["stratum"] == stratum) * (2 * data["unit"] - 1)
        up, down = (statistic(data.assign(weight=data["weight"] * (1 + s))) for s in (step, -step))
        rows.append((up - down) / 2e-4)
    return np.array(rows)


def test_a_coefficients_interval_is_t_by_either_method(results):
    assert np.linalg.matrix_rank(results.cov_params(), 1e-12) == DF < len(results.params)
    assert results.unidentified == []
    errors = results.bse.to_numpy()
    for method, within in (("delta", 1e-6), ("simulation", 0.16)):
        found = results.derive(lambda own: own, method=method, draws=4000).summary_frame()
        gaps = (found[LIMITS].to_numpy() - results.conf_int().to_numpy()) / errors[:, None]
        assert np.abs(gaps).max() < 1.5 * within
        assert found["se"].to_numpy() == pytest.approx(errors, rel=within / 2)


def test_draws_share_one_chi_square(results):
    changes = (results.draw_params(4000) - results.params).to_numpy()
    inverse = np.linalg.pinv(results.cov_params().to_numpy(), 1e-10)
    squares = np.sum(changes @ inverse * changes, axis=1)
    assert stats.kstest(squares / DF, stats.f(DF, DF).cdf).pvalue > 0.01


def test_a_table_of_the_draws_gives_the_same_prediction(results):
    def years(**options):
        shares = results.observed_prevalence(0, WOMAN, **options)
        return results.life_expectancy(0, 20, WOMAN, initial=shares, **options).summary_frame()

    pd.testing.assert_frame_equal(years(draws=200), years(draws=results.draw_params(200)))


def test_one_degree_of_freedom_gives_wide_intervals(data):
    with pytest.warns(InvalidTestWarning, match="one or two units"):
        results = model(data.query("stratum == 0"), "1").fit()
    found = results.survival(0, 5).summary_frame()
    assert (found["lower"] < found["estimate"]).all()
    assert (found["upper"] <= 1).all()


def test_a_group_with_no_events_is_bounded_by_its_subjects_and_not_their_weights():
    rng = np.random.default_rng(0)
    rare = np.arange(400) < 20
    ends = np.where(rare, 1, np.minimum(rng.exponential(2, 400), 1))
    people = pd.DataFrame({"id": range(400), "rare": rare + 0, "weight": np.where(rare, 10, 1)})
    rows = [
        people.assign(time=0, state=1),
        people.assign(time=ends, state=np.where(ends < 1, 3, 1)),
    ]
    with pytest.warns(IdentificationWarning):
        results = model(pd.concat(rows), "rare", transitions=["1->3"], survey=Survey()).fit()
    found = results.survival(0, 1, {"rare": 1}, method="delta").summary_frame()
    assert found.loc[0, "lower"] == pytest.approx(0.05 ** (1 / 20), abs=0.01)


@pytest.mark.parametrize("replicates", [False, True])
def test_observed_prevalence_and_its_covariance_with_a_hazard(replicates):
    """With exact times both are ratios of weighted sums. Those seen once count in one."""
    data = sample(1, strata=DF, exact=True)
    table, survey = jackknifed(data) if replicates else (data, Survey("stratum", "unit"))
    results = model(table, "female", observation="exact", survey=survey).fit()

    def ratios(rows):
        first = rows.groupby("id").first()
        after = rows.groupby("id")[["time", "state"]].shift(-1)
        well = rows["weight"] * (rows["state"] == 1) * (rows["female"] == 0)
        rate = np.sum(well * (after["state"] == 2)) / np.sum(well * (after["time"] - rows["time"]))
        return np.array([np.average(first["state"] == 2, weights=first["weight"]), rate])

    deviations = linearised(data, ratios)
    options = {"exog": {"female": 0}, "method": "delta"}
    ill = results.observed_prevalence(0, formula="1", **options).select(to=2)
    onset = results.intensities(0, **options).select(from_=1, to=2)
    for found, row in ((ill, [1, 0]), (ill + onset, [1, 1]), (ill - onset, [1, -1])):
        expected = ratios(data) @ row, np.linalg.norm(deviations @ row)
        figures = found.summary_frame().loc[0, ["estimate", "se"]].tolist()
        assert figures == pytest.approx(expected, rel=0.02 if replicates else 1e-3)


def test_the_bands_of_the_checks_are_linearised():
    data = sample(2, strata=DF, exact=True).groupby("id").filter(lambda own: len(own) > 1)
    results = model(data, "1", observation="exact").fit()

    def shares(rows):
        """With nobody censored by then, both estimators are plain shares."""
        first = rows.groupby("id").first()
        then = rows.query("time <= 6").groupby("id")["state"].last()
        well = first["weight"] * (first["state"] == 1)
        ill = np.average(then == 2, weights=first["weight"])
        return np.array([ill, np.log(-np.log(np.average(then < 3, weights=well)))])

    errors = np.linalg.norm(linearised(data, shares), axis=0)
    occupancy = results.check_occupancy(0, times=[6]).summary_frame().set_index("state")
    assert occupancy.loc[2, "se"] == pytest.approx(errors[0], rel=1e-4)
    band = results.check_survival([6]).summary_frame().loc[0, LIMITS].astype(float)
    limits = shares(data)[1] + stats.t.ppf([0.975, 0.025], DF) * errors[1]
    assert band.to_numpy() == pytest.approx(np.exp(-np.exp(limits)), rel=1e-4)


def test_copying_everybody_within_their_unit_adds_no_evidence(data, results):
    copies = pd.concat([data.assign(id=data["id"] + 10_000 * at) for at in range(3)])
    again = model(copies).fit()
    assert again.check_markov().pvalue == pytest.approx(results.check_markov().pvalue, abs=1e-3)
    for name, options in {"check_moves": {}, "check_prevalence": {"nrep": 20}}.items():
        pvalues = [getattr(one, name)(**options).pvalue for one in (results, again)]
        assert pvalues[1] == pytest.approx(pvalues[0], abs=0.15)


def test_the_checks_find_a_wrong_model(data):
    lives = data["time"] ** 2 / 12  # so that every hazard falls with time
    results = model(data.assign(time=lives)).fit()
    assert results.check_moves().pvalue < 0.05
    assert results.check_prevalence(nrep=20).pvalue < 0.05


def test_weights_by_row(data):
    varying = data.assign(weight=data["weight"] * (1 + data["time"]))
    results = model(varying).fit()
    opening = varying[varying["id"].duplicated(keep="last")]
    observed = results.check_moves().summary_frame().groupby("from")["observed"].sum()
    by_state = opening.groupby("state")["weight"].sum()
    assert observed[2] / observed[1] == pytest.approx(by_state[2] / by_state[1])
    for check in (results.check_survival, results.check_prevalence):
        with pytest.raises(DataError, match="weights differ by row"):
            check()


def test_a_simulation_says_when_it_lacks_units(data):
    data = data.assign(inside=(data["stratum"] > 0) | (data["unit"] > 0))
    survey = Survey("stratum", "unit", "inside")
    with pytest.warns(PredictionWarning, match="1 of the survey's units"):
        again = model(data, survey=survey).fit().simulate()
    whole = pd.concat([again, data[~data["id"].isin(again["id"])]])
    assert model(whole, survey=survey).fit().df_design == DF
