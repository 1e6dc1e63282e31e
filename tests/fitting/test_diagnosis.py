"""Fits that the data cannot identify converge, and name what is at fault."""

import numpy as np
import pytest

from statsmodels_msm import IdentificationWarning, PredictionWarning, simulate
from tests import studies

PROGRESSIVE = ["1->2", "1->3", "2->3"]


def fit_flagged(model, **options):
    with pytest.warns(IdentificationWarning) as caught:
        results = model.fit(**options)
    assert len(caught) == 1
    assert results.converged
    assert list(results.diagnose().index) == results.unidentified
    assert np.isfinite(results.bse.drop(results.unidentified)).all()
    assert results.bse[results.unidentified].isna().all()
    assert "unidentified" in str(results.summary())
    return results


@pytest.fixture(scope="module")
def progressive():
    params = {f"{move}:Intercept": -1.5 for move in PROGRESSIVE}
    exog = {"sex": np.arange(300) % 2, "year": 2000 + np.arange(300) % 17}
    return simulate(PROGRESSIVE, params, visits=range(5), exog=exog, death=3, time="t")


@pytest.mark.parametrize("cov_type", ["opg", "oim", "robust"])
def test_a_transition_never_observed(progressive, cov_type):
    results = fit_flagged(
        studies.model(progressive, transitions=[*PROGRESSIVE, "2->1"]), cov_type=cov_type
    )
    without = studies.model(progressive, transitions=PROGRESSIVE).fit(cov_type=cov_type)
    assert results.unidentified == ["2->1:Intercept"]
    assert results.llf == pytest.approx(without.llf, abs=1e-4)
    assert list(results.bse[:3]) == pytest.approx(list(without.bse), rel=1e-4)
    assert results.t_test("1->2:Intercept = 0").pvalue == pytest.approx(
        without.pvalues.iloc[0], rel=0.01
    )
    assert "rate goes to zero" in str(results.diagnose())
    assert "Drop 2->1" in results.diagnose()["advice"].iloc[0]


def test_intervals_are_kept_where_meaningful_and_else_withheld(progressive):
    results = fit_flagged(studies.model(progressive, transitions=[*PROGRESSIVE, "2->1"]))
    without = studies.model(progressive, transitions=PROGRESSIVE).fit()
    for method in ("simulation", "delta"):
        with pytest.warns(PredictionWarning, match="withheld.*2->1:Intercept"):
            p = results.transition_probabilities(0, 3, method=method)
        wanted = without.transition_probabilities(0, 3, method=method).matrix("se")
        assert p.matrix("se").isna().to_numpy().sum() == 1
        assert list(p.matrix("se").loc[1]) == pytest.approx(list(wanted.loc[1]), rel=0.1)
        assert "withheld" in repr(p)
    assert results.predict(0, 3).to_numpy() == pytest.approx(
        without.predict(0, 3).to_numpy(), abs=1e-6
    )
    assert np.isfinite(results.survival(0, 3).matrix("upper")).all().all()
    with pytest.warns(IdentificationWarning, match="no Wald test"):
        assert np.isnan(results.wald_test("2->1:Intercept = 0").pvalue)


@pytest.mark.parametrize(
    ("level", "names"), [(1, ["2->3:sex"]), (0, ["2->3:Intercept", "2->3:sex"])]
)
def test_an_effect_that_goes_to_infinity(progressive, level, names):
    after_ill = progressive.groupby("id")["state"].shift() == 2
    data = progressive[~(after_ill & (progressive["state"] == 3) & (progressive["sex"] == level))]
    results = fit_flagged(
        studies.model(data, transitions={"1->2": "1", "1->3": "1", "2->3": "sex + year"})
    )
    assert results.unidentified == names
    at_risk = data[data["id"].duplicated(keep="last")].query("state == 2 and sex == @level")
    assert f" 0 of {len(at_risk)} with sex = {level}" in results.diagnose()["evidence"].iloc[-1]


def test_a_state_never_visited(progressive):
    results = fit_flagged(studies.model(progressive, transitions=[*PROGRESSIVE, "4->1", "4->3"]))
    assert results.unidentified == ["4->1:Intercept", "4->3:Intercept"]
    assert set(results.diagnose()["problem"]) == {"state not observed"}


def test_a_single_subject_with_no_finite_maximum():
    data = studies.histories(list(enumerate([1, 2, 1, 2, 2, 2])))
    results = fit_flagged(studies.model(data, transitions=["1<->2"], death=None))
    assert len(results.unidentified) == 2
    assert results.llf == pytest.approx(4 * np.log(0.8) + np.log(0.2), abs=1e-4)
    assert results.predict(0, 1).loc[1, 2] == pytest.approx(0.8, abs=1e-3)
    assert set(results.diagnose()["problem"]) == {"rate goes to infinity"}


def test_a_ridge(progressive):
    alike = progressive.assign(late=(progressive["state"] == 2) * 1.0)
    results = fit_flagged(
        studies.model(alike, transitions={"1->2": "late", "1->3": "1", "2->3": "1"})
    )
    assert results.unidentified == ["1->2:late"]


@pytest.mark.parametrize("smoothing", ["aic", "reml", 1e-3])
def test_a_spline_over_a_range_with_no_events(smoothing):
    params = {"1->2:Intercept": -1.5, "1->2:I(t > 4)[T.True]": -40}
    data = simulate({"1->2": "I(t > 4)"}, params, visits=np.arange(0, 10.1, 0.5), n=300, time="t")
    results = studies.model(data, transitions={"1->2": "pspline(t)"}, death=None).fit(
        smoothing=smoothing
    )
    assert results.converged
    p = results.transition_probabilities(0, [3, 10]).select(from_=1, to=1).summary_frame()
    assert np.isfinite(p[["lower", "upper"]]).all().all()
    assert list(p["estimate"]) == pytest.approx(np.exp(-np.exp(-1.5) * np.array([3, 4])), abs=0.06)


def test_a_spline_on_a_transition_with_no_events(progressive):
    formulas = {**dict.fromkeys(PROGRESSIVE, "1"), "2->1": "pspline(t, k=5)"}
    results = fit_flagged(studies.model(progressive, transitions=formulas))
    assert all(name.startswith("2->1") for name in results.unidentified)


def test_every_parameter_fixed():
    model = studies.model(
        constraints=[f"{name} = {value}" for name, value in studies.TRUTH.items()]
    )
    for options in ({}, {"cov_type": "robust"}, {"method": "bfgs"}):
        results = model.fit(**options)
        assert (model.k_free, results.edf, results.unidentified, results.converged) == (
            0,
            0,
            [],
            True,
        )
        assert results.llf == pytest.approx(model.loglike(studies.TRUTH))
    assert str(results.summary()).count("fixed") == 9
    for method in ("simulation", "delta"):
        p = results.transition_probabilities(1, 5, studies.PROFILE, method=method)
        assert p.matrix("lower").to_numpy() == pytest.approx(p.matrix().to_numpy(), abs=1e-12)


def test_one_event_has_no_outer_product():
    results = studies.model(
        studies.histories([(0, 1), (2, 2)]), transitions=["1->2"], death=2
    ).fit()
    assert (results.cov_type, results.bse.iloc[0]) == ("oim", pytest.approx(1, rel=1e-4))
    assert "too few events" in str(results.summary())


@pytest.mark.parametrize("weight", [1e-6, 1e6])
def test_a_well_identified_fit_raises_no_alarm_whatever_its_weights(data, fitted, weight):
    results = studies.model(data.assign(w=weight), weights="w").fit(cov_type="oim")
    assert results.diagnose().empty
    assert list(results.params) == pytest.approx(list(fitted.params), abs=1e-5)


@pytest.mark.parametrize(
    ("move", "knots", "empty"), [("1->2", [0.1, 2], "t 2 up"), ("2->3", [0.03, 2], "t below 0.03")]
)
def test_the_empty_stretch_is_named(move, knots, empty):
    formulas = {"1->2": "1", "1->3": "1", "2->3": "1", move: f"piecewise(t, knots={knots})"}
    with pytest.warns(IdentificationWarning):
        found = studies.timed(studies.short_lived(), "1", transitions=formulas).fit().diagnose()
    assert found["advice"].str.contains(f"{move} is seen with {empty}. Remove or move a knot").all()
    assert found["evidence"].str.contains(rf"\b0 of [\d,]+ with {empty}").all()


def test_the_empty_cell_of_an_interaction_is_named_among_many():
    data = studies.short_lived()
    ill = data.groupby("id")["state"].transform(lambda own: (own == 2).any())
    data = data.assign(g=data["id"] % 11, sex=data["id"] % 2)
    data = data[~(ill & (data["g"] == 10) & (data["sex"] == 1))]
    with pytest.warns(IdentificationWarning):
        found = studies.timed(data, "C(g) * sex").fit().diagnose()
    assert found["advice"].str.contains("is seen with g = 10 and sex = 1.").all()
    assert found["evidence"].str.contains(r": 0 of \d+ with g = 10 and sex = 1").all()


def register(moves, count):
    """Return visits at 0 and 10, and between them the date of every entry to state b."""
    truth = {f"{move}:Intercept": -1 for move in moves}
    data = simulate(moves, truth, visits=[0, 10], n=count, observation="exact", time="t", rng=0)
    visit = data["t"].isin([0, 10])
    data = data.assign(how=np.where(visit, "panel", "entry"), x=data["id"] % 2)
    return data[visit | (data["state"] == "b")]


@pytest.mark.parametrize(
    ("moves", "covariates"), [(["a->b", "b->a"], "x"), (["a->b", "b->c", "c->a"], None)]
)
def test_entry_rows_are_blamed_for_a_likelihood_with_no_maximum(moves, covariates):
    model = studies.model(
        register(moves, 40), transitions=moves, covariates=covariates, death=None, observation="how"
    )
    found = fit_flagged(model).diagnose()
    assert len(found) == len(model.exog_names)
    assert set(found["problem"]) == {'no maximum with "entry" rows'}
    assert found["advice"].str.contains("list those transitions in `dated`").all()


def test_states_for_each_episode_recover_the_rates_of_a_register():
    data = register(["a->b", "b->a"], 400)
    onsets = (data["how"] == "entry").groupby(data["id"]).cumsum()
    episode = onsets + (data["state"] == "a")
    data = data.assign(state=data["state"].astype(str) + episode.astype(str))
    falls = [f"a{k}->b{k}" for k in range(1, onsets.max() + 2)]
    recoveries = [f"b{k}->a{k + 1}" for k in range(1, onsets.max() + 1)]
    results = studies.model(
        data,
        transitions=falls + recoveries,
        shared={"1": [falls, recoveries]},
        death=None,
        observation="how",
    ).fit()
    assert (np.abs(results.params + 1) < 3 * results.bse).all()
