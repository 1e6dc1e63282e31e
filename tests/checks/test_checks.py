"""Each check of fit passes a right model and flags a wrong one.

The data have delayed entry, irregular visits and censored states throughout.
"""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

from statsmodels_msm import DataError, SpecificationError, simulate, state_table
from tests import studies

STEEP = {**studies.TRUTH, "2->3:gompertz(t)": 0.45, "2->3:Intercept": -4, "1->2:x": 0.9}


@pytest.fixture(scope="module")
def table():
    base = studies.illness(800).drop_duplicates("id")
    visits = np.random.default_rng(2).uniform(0.3, 1.7, (800, 8)).cumsum(axis=1)
    data = simulate(
        studies.FORMULAS,
        STEEP,
        visits=visits,
        exog=base[["x", "sex", "site"]],
        initial=base["state"],
        death=3,
        time="t",
    )
    return studies.hidden(data, 0.15)


@pytest.fixture(scope="module")
def right(table):
    return studies.model(table, censored=99, grid="continuous").fit()


@pytest.fixture(scope="module")
def wrong(table):
    return studies.model(table, censored=99, transitions=studies.MOVES).fit()


def test_survival(right, wrong, table):
    good, bad = right.check_survival().summary_frame(), wrong.check_survival().summary_frame()
    assert good["outside"].mean() < 0.1
    assert bad["outside"].mean() > 0.4
    first, last = table.groupby("id").first(), table.groupby("id").last()
    ill = first[first["state"] == 2]
    row = right.check_survival([2]).summary_frame().set_index("state").loc[2]
    early = (last["state"] == 3) & (last["t"] - first["t"] <= 2)
    assert row["kaplan_meier"] == pytest.approx(1 - early[ill.index].mean())
    own = [1 - right.predict(one["t"], one["t"] + 2, one).loc[2, 3] for _, one in ill.iterrows()]
    assert row["model"] == pytest.approx(np.mean(own), abs=1e-6)


@pytest.mark.parametrize("by", [None, "sex"])
def test_prevalence(right, wrong, by):
    good, bad = (results.check_prevalence(by=by, nrep=39) for results in (right, wrong))
    assert bad.pvalue < 0.05 < good.pvalue
    shares = good.summary_frame().groupby(["group", "time"])[["observed", "expected"]].sum()
    assert shares.to_numpy() == pytest.approx(1)


def test_observed_prevalence_is_the_last_known_state(right, table):
    seen = table[(table["t"] <= 3) & (table["state"] != 99)].groupby("id")["state"].last()
    found = right.check_prevalence([3], nrep=2).summary_frame()
    assert list(found["observed"]) == pytest.approx(
        list(seen.value_counts(normalize=True).sort_index()), abs=0.002
    )


@pytest.mark.parametrize("by", ["time", "x"])
@pytest.mark.many_fits
def test_moves(right, wrong, by):
    good, bad = (results.check_moves(by, nrep=24) for results in (right, wrong))
    assert bad.pvalue < 0.05 < good.pvalue
    assert "exactly timed death" in repr(good)


@pytest.mark.parametrize("observation", ["panel", "exact"])
@pytest.mark.parametrize("by", ["time", "interval", "site"])
def test_expected_moves_are_unbiased_with_competing_exact_deaths(by, observation):
    formulas, params = (
        {**studies.FORMULAS, "1->4": "1"},
        {**studies.TRUTH, "1->4:Intercept": -1.5},
    )
    exog = studies.illness(6000).drop_duplicates("id")[["x", "sex", "site"]]
    visits = np.random.default_rng(0).uniform(0.3, 3, (6000, 4)).cumsum(axis=1)
    arguments = {"transitions": formulas, "death": [3, 4], "observation": observation}
    data = simulate(params=params, visits=visits, exog=exog, time="t", **arguments)
    fixed = [f"{name} = {value}" for name, value in params.items()]
    found = (
        studies.model(data, constraints=fixed, **arguments)
        .fit()
        .check_moves(by, nrep=0)
        .summary_frame()
    )
    assert found["residual"].abs().max() < 3.5
    assert found.loc[found["to"] == 4, "observed"].sum() == (data["state"] == 4).sum()


def test_influence_is_what_leaving_a_subject_out_does(data):
    results = studies.model(data).fit(cov_type="oim")
    found = results.check_influence().summary_frame()
    subject = found["influence"].rank().sub(350).abs().idxmin()
    change = (
        results.params - studies.model(data[data["id"] != subject]).fit().params
    ) / results.bse
    assert list(found.loc[subject, change.index]) == pytest.approx(list(change), abs=0.01)
    assert found["influence"].max() < 1


def test_influence_finds_a_mistyped_covariate(data):
    always_well = data.groupby("id")["state"].max().idxmin()
    data.loc[data["id"] == always_well, "x"] = 15
    influence = studies.model(data).fit().check_influence().summary_frame()["influence"]
    assert influence.idxmax() == always_well
    assert influence.max() > 5 * influence.drop(always_well).max()


def test_markov(right):
    assert right.check_markov().pvalue > 0.05
    # Some subjects change state much faster than others, so a recent move foretells another.
    params = {
        f"{m}:{term}": b
        for m in ("1->2", "2->1")
        for term, b in (("Intercept", -1.2), ("frailty", 1.0))
    }
    rng = np.random.default_rng(0)
    data = simulate(
        ["1<->2"],
        params,
        covariates="frailty",
        visits=rng.uniform(0.5, 1.5, (500, 8)).cumsum(axis=1),
        exog={"frailty": rng.normal(size=500)},
        time="t",
    )
    check = (
        studies.model(studies.hidden(data, 0.15), transitions=["1<->2"], death=None, censored=99)
        .fit()
        .check_markov()
    )
    assert check.pvalue < 0.001
    assert (check.summary_frame()["hazard_ratio"] > 1).all()


def test_the_markov_statistic_is_a_likelihood_ratio(data):
    before = data.groupby("id")["state"].shift()
    data = data.assign(
        **{f"from{r}": ((before == r) & (data["state"] == 3 - r)) * 1 for r in (1, 2)}
    )
    base = studies.model(data, transitions=studies.MOVES).fit()
    wider = studies.model(
        data, transitions={move: f"from{3 - int(move[0])}" for move in studies.MOVES}
    ).fit()
    check = base.check_markov()
    assert (check.statistic, check.pvalue) == pytest.approx(wider.compare_lr_test(base)[:2])


def test_checks_that_cannot_be_made(data):
    pairs = data[data["state"] < 3].groupby("id").head(2)
    results = studies.model(pairs, transitions=["1<->2"], death=None).fit()
    with pytest.raises(DataError, match="too few"):
        results.check_markov()
    with pytest.raises(SpecificationError, match="no absorbing state"):
        results.check_survival()
    with pytest.raises(SpecificationError, match="Unknown column 'sight'"):
        results.check_moves("sight")
    assert isinstance(results.check_moves(nrep=0).summary_frame(), pd.DataFrame)


def test_moves_by_time_see_a_wrong_shape_in_exactly_timed_data():
    data = studies.short_lived(400)
    check = studies.timed(data, "1").fit().check_moves(nrep=19)
    assert check.pvalue == 0.05
    early = check.summary_frame().query("`from` == 1 and to == 2").iloc[0]
    assert early["observed"] > 5 * early["expected"]


def test_moves_by_time_see_a_wrong_shape_of_mortality_from_one_start():
    data = simulate({"1->3": "t"}, [-4.5, 0.45], visits=[0, 7], n=800, death=3, time="t")
    assert (data["state"] == 3).mean() < 0.25
    constant, right = (
        studies.model(data, transitions={"1->3": term}, grid="continuous")
        .fit()
        .check_moves(nrep=19)
        for term in ("1", "t")
    )
    assert constant.pvalue == 0.05 < right.pvalue


def test_survival_passes_the_true_model_when_follow_up_depends_on_age():
    rng = np.random.default_rng(0)
    age = rng.uniform(40, 85, 5000)
    followed = np.minimum(rng.exponential(np.where(age < 60, 5, 30)), 16)
    formulas, visits = {"1->3": "gompertz(t)"}, np.column_stack([age, age + followed])
    data = simulate(formulas, [-9.5, 0.09], visits=visits, death=3, time="t")
    results = studies.model(data, transitions=formulas, grid="continuous").fit()
    table = results.check_survival([5, 10, 15]).summary_frame()
    assert list(table["model"]) == pytest.approx(list(table["kaplan_meier"]), abs=0.01)
    since = data.groupby("id").agg(t=("t", np.ptp), state=("state", "last"))
    curve = SurvfuncRight(since["t"], since["state"] == 3)
    at = np.searchsorted(curve.surv_times, [5, 10, 15]) - 1
    assert list(table["kaplan_meier"]) == pytest.approx(list(curve.surv_prob[at]))
    stretch = np.log(np.log(table["lower"]) / np.log(table["kaplan_meier"])) / 1.959964
    error = -stretch * table["kaplan_meier"] * np.log(table["kaplan_meier"])
    assert list(error) == pytest.approx(list(curve.surv_prob_se[at]))


def test_survival_passes_the_true_model_when_the_ill_drop_out():
    data = studies.illness(4000)
    ill_before = (data["state"] == 2).groupby(data["id"]).shift(2, fill_value=False)
    data = data[~ill_before.groupby(data["id"]).cummax()]
    table = studies.model(data, grid="continuous").fit().check_survival([2, 3, 4]).summary_frame()
    assert not table["outside"].any()


def test_survival_passes_the_true_model_between_visits_when_deaths_are_undated():
    data = simulate(["1->3"], [-1.2], visits=[0, 3, 6], n=3000, time="t")
    results = studies.model(data, transitions=["1->3"], death=None).fit()
    assert not results.check_survival().summary_frame()["outside"].any()


def test_a_code_that_may_mean_dead_adds_nothing_to_any_check(data, fitted):
    later = data.groupby("id").tail(1).query("state != 3").assign(t=30.0, state=99)
    table = pd.concat([data, later]).sort_values(["id", "t"])
    results = studies.model(table, censored={99: [1, 2, 3]}).fit()
    for check, options in {"check_survival": {}, "check_moves": {"by": "sex", "nrep": 0}}.items():
        found, wanted = (getattr(r, check)(**options).summary_frame() for r in (results, fitted))
        pd.testing.assert_frame_equal(found, wanted, atol=1e-4)
    assert results.simulate().query("state == 3")["t"].max() < 15


def test_a_table_of_counts_is_checked_as_its_people_are():
    counts = {(1, 1): 500, (1, 2): 20, (1, 3): 120, (2, 2): 300, (2, 3): 30}
    table = studies.histories(*([(0, a), (1, b)] for a, b in counts))
    table["n"] = np.repeat(list(counts.values()), 2)
    results = studies.model(table, transitions=["1->2", "2->3"], death=None, weights="n").fit()
    check = results.check_moves(nrep=19)
    assert (check.statistic, check.pvalue) == pytest.approx((482.7, 0.05), abs=0.05)
    assert check.pvalue == 0.05
    assert list(check.summary_frame()["observed"]) == pytest.approx(list(counts.values()))
    assert results.simulate()["id"].nunique() == 970
    by_hand = state_table("state ~ t", table, subject="id", weights="n")
    assert by_hand.to_numpy().tolist() == [[500, 20, 120], [0, 300, 30]]
    pd.testing.assert_frame_equal(results.model.state_table, by_hand)


def test_coded_rows_inside_watched_stays_change_no_check(data):
    inside = data[data["id"].duplicated(keep="last")].assign(
        state=99, t=lambda rows: rows["t"] + 1e-6
    )
    plain, split = (
        studies.model(table, observation="exact", censored=99, transitions=studies.MOVES).fit()
        for table in (data, pd.concat([data, inside]).sort_values(["id", "t"]))
    )
    assert split.check_markov().statistic == pytest.approx(plain.check_markov().statistic)
    assert split.check_moves(nrep=0).statistic == pytest.approx(plain.check_moves(nrep=0).statistic)
    curves = [one.check_survival([2, 5]).summary_frame()["model"] for one in (plain, split)]
    np.testing.assert_allclose(*curves, rtol=1e-3)
