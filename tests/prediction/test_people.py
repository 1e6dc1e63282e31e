"""Each person from their own age and state; quantiles, prevalence and life tables."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from statsmodels_msm import DataError, PredictionWarning, SpecificationError, simulate
from tests import studies

PROFILE, COUNT = studies.PROFILE, 40_000
PEOPLE = pd.DataFrame(
    {"x": [0.5, -1, 0.5, 0.5], "sex": [1, 0, 1, 1], "age": [1, 2.5, 4, 1], "now": [1, 2, 3, 2]},
    index=list("dbca"),
)
QUANTITIES = [
    "transition_probabilities",
    "survival",
    "life_expectancy",
    "sojourn_time",
    "next_state",
    "first_passage",
    "expected_visits",
    "stay_survival",
]


@cache
def fitted(constant=False):
    formulas = dict.fromkeys(studies.MOVES, "1") if constant else studies.FORMULAS
    return studies.model(transitions=formulas, grid="continuous").fit()


def individuals(start, end, initial):
    arguments = {"n": COUNT, "exog": PROFILE, "death": 3, "observation": "exact", "time": "t"}
    return simulate(
        studies.FORMULAS, fitted().params, visits=[start, *end], initial=initial, **arguments
    )


@pytest.mark.parametrize("name", QUANTITIES)
@pytest.mark.parametrize("options", [{}, {"step": 0.7}, {"path": {"t": [3], "x": [2]}}], ids=str)
def test_each_row_is_as_if_alone(name, options):
    predict = getattr(fitted(), name)
    options = {"method": "delta", **options}
    found = predict("age", exog=PEOPLE, horizon=3, initial="now", **options)
    assert found.matrix().index.equals(PEOPLE.index)
    for label, row in PEOPLE.iterrows():
        alone = predict(row["age"], row["age"] + 3, row, **options)
        for which in ("estimate", "se"):
            wanted = alone.matrix(which).reindex([1, 2, 3], fill_value=0).loc[row["now"]]
            np.testing.assert_allclose(
                found.matrix(which).loc[label], wanted, rtol=2e-3 if which == "se" else 0, atol=2e-5
            )
    mean = predict(
        "age", exog=PEOPLE, horizon=3, initial="now", average=True, weights="age", **options
    )
    np.testing.assert_allclose(
        mean.matrix().iloc[0], np.average(found.matrix(), 0, PEOPLE["age"]), atol=1e-6
    )


def test_times_in_every_form():
    results, people = fitted(), PEOPLE.assign(until=PEOPLE["age"] + 3)
    wanted = results.survival("age", exog=people, horizon=[3, 1], draws=0)
    assert wanted.summary_frame().query("profile == 'b'")["time"].tolist() == [5.5, 5.5, 3.5, 3.5]
    for start, end in [("age", "until"), (people["age"], people["until"])]:
        np.testing.assert_allclose(
            results.survival(start, end, people, draws=0).matrix(), wanted.matrix(time=3), atol=1e-6
        )
    assert len(results.survival(0, people["until"], people, draws=0).summary_frame()) == 4 * 4 * 2
    ages = results.life_expectancy([4, 1], 9, people)
    np.testing.assert_allclose(
        ages.matrix("upper", time=4),
        results.life_expectancy(4, 9, people).matrix("upper"),
        rtol=1e-3,
    )
    mean = results.life_expectancy([4, 1], 9, people, average=True, initial="now", draws=0).matrix()
    each = results.life_expectancy([4, 1], 9, people, initial="now", draws=0).matrix()
    np.testing.assert_allclose(mean, each.groupby("time", sort=False).mean())


@pytest.mark.parametrize("method", ["simulation", "delta"])
def test_the_uncertainty_of_a_start_carries_through(method):
    results = fitted()
    halfway = results.transition_probabilities(1, 3, PROFILE, method=method).select(from_=1)
    found = results.transition_probabilities(3, 6, PROFILE, initial=halfway, method=method)
    wanted = results.transition_probabilities(1, 6, PROFILE, method=method).select(from_=1)
    np.testing.assert_allclose(
        found.summary_frame().iloc[:, 4:], wanted.summary_frame().iloc[:, 4:], rtol=1e-3
    )
    with pytest.raises(SpecificationError, match="do not correspond"):
        results.survival(3, 6, PROFILE, initial=halfway, draws=50)


def test_quantiles_and_stays_against_individuals():
    results, data = fitted(), individuals(2, [30], 1)
    lives, stays = data.groupby("id")["t"].max() - 2, data.groupby("id")["t"].nth(1) - 2
    found = results.survival_quantile(2, 30, PROFILE, q=[0.1, 0.5, 0.9]).matrix()
    np.testing.assert_allclose(found.loc[1], lives.quantile([0.1, 0.5, 0.9]), rtol=0.025)
    root = optimize.brentq(lambda t: results.predict(2, 2 + t, PROFILE).loc[2, 3] - 0.5, 0, 20)
    assert found.loc[2, "50% dead"] == pytest.approx(root, rel=1e-5)
    lasting = results.stay_survival(2, [3, 5], PROFILE).select(from_=1).matrix()["stay"]
    np.testing.assert_allclose(lasting, [(stays > 1).mean(), (stays > 3).mean()], atol=0.007)


@pytest.mark.parametrize("method", ["simulation", "delta"])
def test_a_quantile_s_interval_is_that_of_the_closed_form(method):
    data = simulate(["1->2"], [-2.0], visits=[0, 5], n=60, death=2, time="t")
    results = studies.model(data, transitions=["1->2"], death=2).fit()
    wanted = results.derive(lambda b: np.log(2) / np.exp(b.iloc[0]), method=method).summary_frame()
    found = results.survival_quantile(method=method).summary_frame()
    np.testing.assert_allclose(
        found[["estimate", "mean", "se"]], wanted[["estimate", "mean", "se"]], rtol=1e-5
    )


def test_a_quantile_after_the_end_is_missing():
    late = fitted().survival_quantile("age", 4.5, PEOPLE, initial="now")
    assert late.summary_frame()["estimate"].isna().tolist() == [True, True, False, True]
    assert late.matrix().loc["c"].item() == 0
    assert "fewer than that share have died" in late.notes[0]


def test_prevalence_since_a_time():
    found, reached = (
        fitted().prevalence([1, 2], PROFILE, since=1, initial=1),
        fitted().predict(1, 2, PROFILE).loc[1, [1, 2]],
    )
    np.testing.assert_allclose(found.matrix(), [[1, 0], reached / reached.sum()], atol=1e-6)
    assert "at t = 1, as `initial` says" in found.notes[0]


def test_constant_hazards_give_the_leading_eigenvector():
    values, vectors = np.linalg.eig(fitted(True).intensities(draws=0).matrix().iloc[:2, :2].T)
    leading = vectors[:, values.argmax()]
    np.testing.assert_allclose(fitted(True).prevalence().matrix().iloc[0], leading / leading.sum())
    assert fitted(True).life_table([0]).matrix()["total"].item() == pytest.approx(-1 / values.max())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": "agee", "end": 9}, "Did you mean 'age'"),
        ({"start": "age", "end": 3}, "(?s)No `end` may come before.*row 'c'"),
        ({"start": 1, "end": 3, "horizon": 2}, "not both"),
        ({"start": 1}, "Give `end`, or `horizon`"),
        ({"start": [1, 2], "end": [3, 4, 5]}, "one for each start"),
        ({"start": 1, "end": 3, "initial": "noww"}, "Did you mean 'now'"),
        ({"start": 1, "end": 3, "initial": "x"}, "must hold states"),
        ({"start": 1, "end": 3, "initial": pd.DataFrame({1: 1.0}, list("ab"))}, "same index"),
        ({"start": 1, "end": 3, "initial": pd.DataFrame({1: 0.5}, list("abcd"))}, "sum to 1"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises((DataError, PredictionWarning, SpecificationError), match=message):
        fitted().survival(exog=PEOPLE, **arguments)


def test_no_time_at_a_knot():
    formulas = studies.FORMULAS | {"1->2": "piecewise(t, knots=[4])"}
    found = studies.model(transitions=formulas).fit().predict(4, [4, 5], PROFILE)
    np.testing.assert_array_equal(found.loc[4], np.eye(3))


def test_an_endless_past_without_recovery_is_pointed_out():
    moves = ["1->2", "1->3", "2->3"]
    data = simulate(moves, [-1, -3, -2], visits=range(4), n=200, death=3, time="t")
    with pytest.warns(PredictionWarning, match="Nobody returns to state 1"):
        assert studies.model(data, transitions=moves).fit().prevalence().matrix()[1].item() == 0


def test_without_recovery_a_spline_s_cohort_starts_at_time_zero():
    results = studies.timed(studies.short_lived(), "pspline(t, knots='quantile')").fit(
        smoothing="reml"
    )
    table = results.life_table([0], 5, draws=0)
    np.testing.assert_allclose(
        table.matrix(), results.life_expectancy(0, 5, draws=0).matrix().loc[[1]]
    )
    assert set(table.summary_frame()["time"]) == {0}


def test_dates_and_a_series_of_states():
    born = pd.Timestamp("1950-01-01")
    data = studies.illness().assign(
        born=born, t=lambda d: born + pd.to_timedelta(d["t"] * 365.25, unit="D")
    )
    results, now = (
        studies.model(data, time_unit="years", time_origin="born", grid="continuous").fit(),
        data.head(3),
    )
    wanted = fitted().predict("t", exog=studies.illness().head(3), horizon=2, initial="state")
    np.testing.assert_allclose(
        results.predict("t", exog=now, horizon=2, initial=now["state"]), wanted, atol=1e-5
    )
