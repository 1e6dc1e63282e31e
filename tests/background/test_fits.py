"""Fits with a background hazard, against SciPy and outside fits."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import (
    IdentificationWarning,
    MultiStateMarkovResults,
    SpecificationError,
    compare,
    graphics,
    pool,
)
from statsmodels_msm.numerics import compiled
from tests import reference
from tests.background import studies
from tests.background.studies import FORMULAS, PARAMS, PERSON, background, cohort, fitted, model

REFERENCES = [name for name, one in reference.stay_cases().items() if "background" in one["model"]]


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.filterwarnings("ignore:The data do not identify 1->3.Intercept")
def test_references(name):
    case = reference.case(name)
    expect = case["expect"]
    results = reference.model(name).fit(cov_type="oim")
    at = case["at"]
    assert -2 * results.model.loglike(at["params"]) == pytest.approx(at["minus2ll"], abs=1e-3)
    assert -2 * results.llf == pytest.approx(expect["minus2ll"], abs=1e-3)
    assert results.converged
    assert results.model.k_free == expect["k_free"]
    assert list(results.diagnose().index) == expect.get("boundary", [])
    names = list(expect["params"])
    np.testing.assert_allclose(results.params[names], list(expect["params"].values()), rtol=1e-4)
    np.testing.assert_allclose(results.bse[names], pd.Series(expect["bse_oim"])[names], rtol=1e-3)
    for one in case.get("predictions", ()):
        found = getattr(results, one["call"])(**one["args"], draws=0).select(from_=one["from"])
        values = found.summary_frame()["estimate"][: len(one["value"])]
        np.testing.assert_allclose(values, one["value"], atol=one["within"], rtol=0)


@pytest.mark.parametrize("grid", ["continuous", "observed", 1.5])
@pytest.mark.parametrize("exact", [True, False])
def test_the_likelihood_is_scipys(exact, grid):
    data = cohort(exact).query("id < 25")
    wanted = studies.loglike(PARAMS, data, exact, grid)
    assert model(data, exact, grid=grid).loglike(PARAMS) == pytest.approx(wanted, abs=2e-4)


@pytest.mark.parametrize("grid", ["continuous", "observed", 0.25])
@pytest.mark.parametrize("exact", [True, False])
def test_a_death_on_an_edge_is_in_the_band_that_ends_there(exact, grid):
    people = pd.DataFrame({"age": [69.9, 61.3, 60, 74.75], "year": [1995, 1999.9, 2000, 2004.75]})
    people = people.assign(id=range(1000, 1004), x=0.0, sex="F")
    ends = people.assign(time=[0.1, 0.1, 5, 0.25], state=3)
    edges = pd.concat([people.assign(time=0.0, state=1), ends]).sort_values(["id", "time"])
    data = pd.concat([cohort(exact).query("id < 25"), edges])
    found = model(data, exact, grid=grid).loglikeobs(PARAMS)[-4:].sum()
    assert found == pytest.approx(studies.loglike(PARAMS, edges, exact, grid), abs=1e-5)


def test_a_move_on_a_knot_of_the_calendar_has_the_hazard_from_before_it():
    data = cohort().query("id < 60").copy()
    data.loc[len(data) + 1000] = {**PERSON, "id": 99, "year": 1999.9, "time": 0.0, "state": 1}
    data.loc[len(data) + 1000] = {**PERSON, "id": 99, "year": 1999.9, "time": 0.1, "state": 3}
    formulas = {"1->2": "1", "2->3": "1", "1->3": "piecewise(year + time, knots=[2000])"}
    found = model(data, transitions=formulas, background=None).loglikeobs([0, 0, 0, 3])[-1]
    assert found == pytest.approx(-0.2)


def test_with_the_stay_clock():
    """The well are as before, and the ill have a Weibull excess, whose integral is known."""
    data = cohort().query("id < 40")
    clocked = model(data, transitions=FORMULAS | {"2->3": "x + weibull(u)"}, stay="u")
    ill = data[(data["state"] == 2) & data["id"].duplicated(keep="last")]
    wanted = studies.loglike(PARAMS, data, True, "continuous")
    for who, end in zip(ill.to_dict("records"), data.loc[ill.index + 1].itertuples(), strict=True):
        level = np.exp(-1.8 + 0.5 * who["x"])
        stay = end.time - who["time"]
        known = studies.rate(who["age"] + end.time, who["sex"], who["year"] + end.time)
        wanted -= level * (stay**0.7 / 0.7 - stay)
        wanted += (end.state == 3) * np.log((known + level * stay**-0.3) / (known + level))
    assert clocked.loglike(PARAMS | {"2->3:weibull(u)": -0.3}) == pytest.approx(wanted, abs=2e-4)


def test_with_the_stay_clock_between_visits():
    """One subject falls ill unseen and then dies. Another may or may not have been ill."""
    histories = [(1000, 0, 1), (1000, 3, 2), (1000, 4, 3), (1001, 0, 1), (1001, 4, 3)]
    two = pd.DataFrame(histories, columns=["id", "time", "state"]).assign(**PERSON)
    data = pd.concat([cohort(False).query("id < 20"), two])
    clocked = model(data, False, transitions=FORMULAS | {"2->3": "x + weibull(u)"}, stay="u")
    level = np.exp(-1.8 + 0.5 * PERSON["x"])
    edges = [1.5, 2.75]
    known = studies.rate(PERSON["age"] + np.array([1, 2, 3]), "M", PERSON["year"] + np.r_[1, 2, 3])
    onset, excess = studies.generator(PARAMS, PERSON, 0, known=False)[0, 1:]

    def well(t):
        return np.exp(-onset * t - excess * np.expm1(0.05 * t) / 0.05)

    def by_onset(e):
        dies = (level * (4 - e) ** 0.4 + known[-1]) * np.exp(-level * (4 - e) ** 1.4 / 1.4)
        return well(e) * onset * dies

    wanted = np.array([integrate.quad(by_onset, 0, end)[0] for end in (3, 4)])
    wanted[1] += well(4) * (excess * np.exp(0.2) + known[-1])
    found = clocked.loglikeobs(PARAMS | {"2->3:weibull(u)": 0.4})[-2:]
    np.testing.assert_allclose(found, np.log(wanted) - known @ np.diff([0, *edges, 4]), atol=2e-5)


VARIANTS = {
    "exact": {},
    "panel": {"exact": False},
    "random": {"transitions": FORMULAS | {"2->3": "x + random(id % 3)"}},
    "stay": {"transitions": FORMULAS | {"2->3": "weibull(u)"}, "stay": "u"},
    "unseen stay": {"exact": False, "transitions": FORMULAS | {"2->3": "weibull(u)"}, "stay": "u"},
    "phases": {"exact": False, "phases": {2: 2}},
    "hidden": {"exact": False, "misclassification": ["1<->2"], "true_state": "first"},
}


@pytest.mark.parametrize("kernel", sorted({compiled.available()[0], "numpy"}))
@pytest.mark.parametrize("variant", VARIANTS)
def test_derivatives(variant, kernel, monkeypatch):
    monkeypatch.setenv("STATSMODELS_MSM_KERNEL", kernel)
    given = VARIANTS[variant]
    data = cohort(given.get("exact", True)).query("id < 40")
    built = model(data, grid="continuous" if "stay" in variant else "observed", **given)
    at = np.array([-2.0 if "Intercept" in name else 0.1 for name in built.exog_names])
    score = approx_fprime(at, built.loglike, 1e-5, centered=True)
    np.testing.assert_allclose(built.score(at), score, atol=1e-4)
    hessian = approx_fprime(at, built.score, 1e-5, centered=True)
    np.testing.assert_allclose(built.hessian(at), hessian, atol=1e-3)


def test_a_table_of_zeros_adds_nothing():
    zeros = background(table=studies.life_table().assign(rate=0))
    for exact in (True, False):
        one, other = (model(exact=exact, background=own).fit() for own in (zeros, None))
        np.testing.assert_allclose(one.params, other.params, atol=1e-4)
        assert one.llf == pytest.approx(other.llf, abs=1e-3)


def test_stays_share_their_steps_whatever_the_table():
    nodes = [model(background=own)._problem.coarsest.k_nodes for own in (background(), None)]
    assert nodes[0] == nodes[1]


@pytest.mark.parametrize("known", [True, False])
def test_predictions(known):
    results = fitted()
    exog = PERSON if known else {"x": PERSON["x"]}
    wanted = studies.probabilities(results.params, PERSON, 1, 40, known=known)[0]
    found = results.transition_probabilities(1, 40, exog, background=known)
    np.testing.assert_allclose(found.matrix(), wanted, atol=1e-6)
    assert ("is included" in str(found)) == known
    q = studies.generator(results.params, PERSON, 9, known=known)
    np.testing.assert_allclose(results.intensities(9, exog, background=known).matrix(), q, 0, 1e-12)
    by_model = results.model.predict(results.params, 1, 40, exog, background=known)
    np.testing.assert_allclose(by_model, wanted, atol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("formula", ["1", "sex"])
def test_an_excess_of_zero_keeps_the_background(exact, formula):
    data = cohort(exact, excess=-30)
    heavy = background(table=studies.life_table().eval("rate = 2 * rate"))
    with pytest.warns(IdentificationWarning, match="1->3:Intercept.*keeps the background"):
        results = model(
            data, exact, transitions=FORMULAS | {"1->3": formula}, background=heavy
        ).fit()
    assert results.converged
    assert "keeps the background" in results.diagnose().loc["1->3:Intercept", "advice"]
    found = results.intensities(1, PERSON).select(from_=1, to=3).summary_frame().iloc[0]
    known = 2 * studies.rate(69.5, "M", 1998.25)
    np.testing.assert_allclose(found[["estimate", "lower"]].astype(float), known, rtol=1e-4)
    assert known < found["upper"] < 3 * known
    years = results.life_expectancy(0, 40, PERSON).summary_frame().query("estimate > 0")
    assert (years["lower"] < years["estimate"]).all()
    assert (years["upper"] < 2 * years["estimate"]).all()


def test_an_excess_just_above_zero_is_named_and_bounded():
    """With a constant table, the excess is the crude rate less the table's."""
    people = pd.DataFrame({"id": range(400), "sex": "F"})
    ends = people.assign(time=1.0, state=1 + (people["id"] < 100))
    data = pd.concat([people.assign(time=0.0, state=1), ends]).sort_values(["id", "time"])

    def fit(rate):
        table = pd.DataFrame({"sex": ["F"], "rate": [rate]})
        known = {"table": table, "by": {"sex": "sex"}, "transitions": ["1->2"]}
        return model(data, transitions={"1->2": "1"}, background=known).fit(cov_type="oim")

    assert "told from zero" not in str(fit(0.22).summary())
    with pytest.warns(IdentificationWarning, match="excess of 1->2 .* cannot be told from zero"):
        results = fit(0.247)
    assert np.exp(results.params.iloc[0]) == pytest.approx(0.003, rel=1e-3)
    assert "The excess of 1->2" in str(results.summary())
    with pytest.warns(IdentificationWarning, match="went to a boundary"):
        refits = results.bootstrap(40, rng=0)
    found = results.survival(0, 1, background=False, draws=refits).summary_frame()
    assert found["lower"].iloc[0] == pytest.approx(np.exp(-0.003 - 1.96 * 0.0217), abs=0.02)
    most = stats.chi2.ppf(0.975, 2 * 100 + 1) / 2 / 400 - 0.247  # Jeffreys's limit for 100 deaths
    found = results.survival(0, 1, background=False, draws=4000).summary_frame().iloc[0]
    assert -np.log(found[["upper", "lower"]].to_numpy(float)) == pytest.approx([0, most], abs=0.003)


def test_simulated_deaths_include_the_background():
    results = fitted()
    tables = (results.simulate(rng=seed) for seed in range(8))
    deaths = np.mean([(table["state"] == 3).sum() for table in tables])
    people = cohort().drop_duplicates("id")
    dead = results.transition_probabilities(0, 10, people, average=True, draws=0).matrix().loc[1, 3]
    assert deaths == pytest.approx(len(people) * dead, abs=10)


def test_reports_say_what_is_excess():
    results = fitted()
    assert results.hazard_ratios()["excess"].to_dict() == {"1->2:x": False, "2->3:x": True}
    assert "2->3 (excess)" in str(results.summary())
    assert list(results.params.index) == list(PARAMS)


@pytest.mark.parametrize("known", [True, False])
def test_the_figure_of_hazards(known):
    pytest.importorskip("matplotlib")
    given = {"time": [1, 2], "transitions": "2->3", "background": known}
    figure = graphics.plot_hazards(fitted(), PERSON, **given)
    wanted = [studies.generator(fitted().params, PERSON, t, known=known)[1, 2] for t in (1, 2)]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), wanted)


def test_fits_with_other_tables_have_an_aic_but_are_neither_nested_nor_pooled():
    results = fitted()
    fewer = FORMULAS | {"1->2": "1", "2->3": "1"}
    keys = dict(reversed(studies.BY.items()))
    assert results.compare_lr_test(model(transitions=fewer, background=background(by=keys)).fit())
    respelt = background(by=studies.BY | {"age": "time+age", "sex": "C(sex)"})
    assert results.model._spec.shares_background(model(background=respelt)._spec)
    older = model(transitions=fewer, background=background(by=keys | {"age": "age + time + 5"}))
    with pytest.warns(InvalidTestWarning, match="differ in `background`"):
        results.compare_lr_test(older.fit())
    halved = background(table=studies.life_table().eval("rate = rate / 2"))
    for other in (halved, None):
        with pytest.warns(InvalidTestWarning, match="differ in `background`"):
            results.compare_lr_test(model(transitions=fewer, background=other).fit())
        fit = model(background=other).fit(cov_type="oim")
        assert compare({"table": results, "other": fit}).loc["other", "delta_aic"] > 0
        with pytest.raises(SpecificationError, match="differ in `background`"):
            pool([results, fit])
    pooled = pool([results, results])
    net = [one.survival(0, 5, {"x": 0}, background=False, draws=0) for one in (pooled, results)]
    np.testing.assert_allclose(*(one.summary_frame()["estimate"] for one in net))
    assert pooled.hazard_ratios()["excess"].any()


def test_the_table_is_saved_with_the_fit():
    file = io.BytesIO()
    fitted().save(file, remove_data=True)
    opened = MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(opened.predict(0, 30, PERSON), fitted().predict(0, 30, PERSON))


@pytest.mark.parametrize("known", [True, False])
def test_predictions_with_the_stay_clock(known):
    """The living share one background, so their chances are the net ones times its survival."""
    clocked = model(transitions=FORMULAS | {"2->3": "x + weibull(u)"}, stay="u")
    params = PARAMS | {"2->3:weibull(u)": -0.3}
    level = np.exp(-1.8 + 0.5 * PERSON["x"])
    onset, excess = studies.generator(PARAMS, PERSON, 0, known=False)[0, 1:]

    def by_onset(e):
        well = np.exp(-onset * e - excess * np.expm1(0.05 * e) / 0.05)
        return well * onset * np.exp(-level * (20 - e) ** 0.7 / 0.7)

    edges = np.array(studies.cuts(PERSON, 0, 20))
    rates = studies.rate(PERSON["age"] + edges[:-1], "M", PERSON["year"] + edges[:-1])
    wanted = integrate.quad(by_onset, 0, 20)[0] * np.exp(-known * rates @ np.diff(edges))
    found = clocked.predict(params, 0, 20, PERSON, background=known).loc[1, 2]
    assert found == pytest.approx(wanted, abs=1e-5)
