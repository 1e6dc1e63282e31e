"""Intervals of sums, contrasts and ratios; and cautions that come with the answer."""

import pickle

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import IdentificationWarning, PredictionWarning, simulate
from tests import studies

PROFILE = studies.PROFILE


def limits(estimate):
    return estimate.summary_frame()[["lower", "upper"]].to_numpy()


def test_identities_hold_where_draws_are_absurd():
    results = studies.timed(studies.short_lived(), "pspline(t)").fit(smoothing="reml")
    row = results.transition_probabilities(0, 5).select(from_=1)
    assert "absurdly high" in row.notes[0]
    well, ill, dead = (row.select(to=state) for state in (1, 2, 3))
    np.testing.assert_allclose(limits(well + ill + dead), 1, atol=1e-6)
    np.testing.assert_allclose(limits(1 - ill - dead), limits(well), atol=1e-6)
    np.testing.assert_allclose(
        limits(well + ill), limits(results.survival(0, 5).select(from_=1)), atol=2e-3
    )
    later = results.transition_probabilities(5, 5, initial=row)
    np.testing.assert_allclose(limits(later), limits(row), atol=1e-6)


@pytest.mark.parametrize("method", ["simulation", "delta"])
@pytest.mark.parametrize("reference", ["a", "b"])
def test_a_group_with_no_events_has_the_rule_of_three(reference, method):
    arm = np.repeat(["a", "b", "c"], [100, 10, 40])
    ends = np.append(np.linspace(0.3, 4.7, 12), np.full(138, 5.0))
    people = pd.DataFrame({"id": range(150), "arm": arm})
    data = pd.concat([people.assign(t=0.0, state=1), people.assign(t=ends, state=1 + (ends < 5))])
    moves = {"1->2": f"C(arm, Treatment({reference!r}))"}
    with pytest.warns(IdentificationWarning):
        results = studies.model(data, transitions=moves, death=2).fit()
    results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    a, b, c = (results.survival(0, 5, {"arm": one}, method=method) for one in "abc")
    np.testing.assert_allclose(
        [limits(b)[0, 0], limits(c)[0, 0]], 0.05 ** (1 / np.array([10, 40])), atol=0.01
    )
    assert limits(b - a)[0, 0] < 0 < limits(b - a)[0, 1]
    assert limits(b - c)[0, 0] < 0 < limits(b - c)[0, 1]
    alone = studies.model(data.query("arm == 'a'"), transitions=["1->2"], death=2).fit(
        cov_type=results.cov_type
    )
    np.testing.assert_allclose(limits(a), limits(alone.survival(0, 5, method=method)), atol=0.012)


@pytest.mark.parametrize("method", ["simulation", "delta"])
def test_a_ratio_has_no_interval_if_its_denominator_may_be_zero(fitted, method):
    def difference(**changes):
        one, other = (
            fitted.survival(1, 4, own, method=method) for own in (PROFILE | changes, PROFILE)
        )
        return (one - other).select(from_=1)

    clear = fitted.survival(1, 4, PROFILE, method=method).select(from_=1)
    vague = difference(sex=0) - difference(sex=0).matrix().iloc[0, 0] * 0.9
    assert np.isfinite(limits(vague / clear)).all()
    for numerator in (clear, 1):
        with pytest.warns(PredictionWarning, match="denominator may be zero"):
            assert np.isnan(limits(numerator / vague)).all()


def test_a_difference_names_both_times(fitted):
    early, late = (fitted.life_table([age], 9, PROFILE, initial=1) for age in (2, 5))
    gap = early - late
    assert set(gap.summary_frame()["time"]) == {"2 - 5"}
    assert gap.matrix(time=2).equals(gap.matrix(time="2 - 5"))
    gap.plot()
    early, late = (fitted.survival(age, 9, PROFILE) for age in (2, 5))
    assert "starts at 2, and the second at 5" in (early - late).notes[0]
    assert "with time 9" in (fitted.survival(2, [3, 4], PROFILE) / early).notes[0]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"start": 65}, "'t' = 65 is far outside"),
        ({"start": -10}, "'t' = -10 is far outside"),
        ({"exog": {"x": 0, "sex": 2}}, "'sex' = 2 is far outside"),
        ({"path": {"t": [1.5], "x": [40]}}, "'x' = 40 is far outside"),
    ],
)
def test_far_outside_the_data(fitted, asked, message):
    with pytest.warns(PredictionWarning, match=message):
        fitted.survival(**{"start": 1, "horizon": 1, "exog": PROFILE, "draws": 0, **asked})


@pytest.mark.parametrize("kind", ["set on entry", "known beforehand", "counted up", "last state"])
def test_a_clock_built_by_hand_is_named(kind):
    moves = simulate(
        ["1->2", "2->3"], [-1, -1], visits=range(7), n=200, observation="exact", time="t"
    )
    onset = moves["t"].where(moves["state"] == 2).groupby(moves["id"]).transform("min")
    term, column = {
        "set on entry": ("I(t - u)", onset.where(moves["state"] > 1, 0)),
        "known beforehand": ("I(t - u)", onset.fillna(9)),
        "counted up": ("u", 12 * (moves["t"] - onset).clip(0).fillna(0)),
        "last state": ("u", moves.groupby("id")["state"].shift().fillna(1) - 1),
    }[kind]
    arguments = {"transitions": {"1->2": "1", "2->3": term}, "observation": "exact"}
    results = studies.model(moves.assign(u=column), grid="continuous", **arguments).fit()
    with pytest.warns(PredictionWarning, match="'u' changes with the state"):
        results.life_expectancy(0, 5, {"u": 0})
    results.life_expectancy(0, 5, {"u": 0}, initial=2)
    results.sojourn_time(0, 5, {"u": 0})


def test_other_covariates_that_change_are_no_clocks(data):
    rng = np.random.default_rng(0)
    entry = data.groupby("id")["t"].transform("min")
    columns = {
        "entry": entry,
        "age": data["t"],
        "followed": data["t"] - entry,
        "wave": data.groupby("id").cumcount(),
    }
    columns |= {"noise": rng.normal(size=len(data)), "treated": data["t"] > 4}
    for name, column in columns.items():
        results = studies.model(
            data.assign(u=column), transitions=studies.MOVES, covariates="u"
        ).fit()
        assert not results.survival(1, 2, {"u": np.asarray(column)[1]}, draws=0).notes, name


def test_a_few_infinite_draws_move_no_percentile(fitted):
    name = "1->2:x"
    edge = fitted.params[name] + 2.6 * fitted.bse[name]
    plain = fitted.derive(lambda b: b[name])
    for wild in (np.inf, np.nan):
        found = fitted.derive(lambda b, wild=wild: b[name] if b[name] < edge else wild)
        assert not np.isfinite(found.summary_frame()["mean"]).any()
        np.testing.assert_allclose(limits(found), limits(plain), atol=0.15 * fitted.bse[name])
