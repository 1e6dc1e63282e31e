"""Reading a design, and its linearised errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import DataError, SpecificationError, Survey
from tests import studies
from tests.surveys import samples

SMOOTH = {"transitions": samples.PLAIN | {"1->2": "pspline(t, k=6) + x"}, "grid": "continuous"}


def test_errors_are_the_stratified_sandwich():
    data = samples.table()
    results = samples.model().fit()
    plain = samples.model(survey=None)
    assert_allclose(plain.score(results.params), 0, atol=1e-2)
    assert_allclose(results.cov_params(), samples.sandwich(plain, results.params, data), 1e-6)
    assert (results.df_design, results.cov_type, results.use_t) == (23 - 8, "survey", True)
    assert studies.model(transitions=samples.PLAIN).fit().df_design is None


@pytest.mark.parametrize("units", ["home", None])
def test_one_stratum_is_a_corrected_cluster_sandwich(units):
    data = samples.table().eval("home = id // 10")
    groups = {"groups": units or "id", "use_correction": True}
    clustered = samples.model(data, None).fit(cov_type="cluster", cov_kwds=groups)
    results = samples.model(data, Survey(units=units)).fit()
    assert_allclose(results.params, clustered.params, atol=1e-6)
    assert_allclose(results.bse, clustered.bse, 1e-5)


def test_units_are_counted_before_anybody_is_dropped():
    data = samples.table()
    ways = [data["stratum"].eq(at) & data["unit"].eq(0) for at in range(4)]
    data = data.assign(inside=~ways[0], w=data["w"].mask(ways[1], 0), x=data["x"].mask(ways[2]))
    data = data[~(ways[3] & data["id"].duplicated())]
    everywhere = {"transitions": studies.MOVES, "covariates": "x", "missing": "drop"}
    results = samples.model(data, Survey("stratum", "unit", "inside"), **everywhere).fit()
    plain = samples.model(data[data["inside"]], None, **everywhere)
    assert results.df_design == 15
    assert_allclose(results.cov_params(), samples.sandwich(plain, results.params, data), 1e-6)


def test_a_subpopulation_gives_the_knots_and_levels_and_outsiders_need_nothing():
    data = samples.table().eval("inside = (site != 'west') & (x < 1)")
    formulas = samples.PLAIN | {"1->2": "pspline(x, k=5) + site"}
    alone = samples.model(data[data["inside"]], transitions=formulas).fit(smoothing=3)
    outside = ~data["inside"]
    spoilt = data.astype({"site": "category"}).assign(
        x=data["x"].mask(outside & (data["id"] % 2 == 0)),
        state=data["state"].mask(outside, 77),
        t=data["t"].mask(outside),
        w=data["w"].mask(outside),
    )
    model = samples.model(spoilt, Survey("stratum", "unit", "inside"), transitions=formulas)
    pd.testing.assert_series_equal(model.fit(smoothing=3).params, alone.params)
    assert model.data_report["rows given"] == len(data)
    assert model.data_report["rows outside the survey's subset"] == outside.sum()


@pytest.mark.parametrize("lonely", ["centre", "certain"])
def test_lonely_units_under_a_prior(lonely):
    data = samples.table()
    data = data.assign(stratum=data["stratum"].mask(data["stratum"].eq(0) & data["unit"].eq(1), 9))
    with pytest.raises(DataError, match=r"only one unit.*: (0, 9|9, 0)\."):
        samples.model(data)
    model = samples.model(data, Survey("stratum", "unit", lonely=lonely))
    results = model.fit(prior={"1->2:x": (0, 0.05)})  # so that the mean of the units is not zero
    precision = np.diag((results.params.index == "1->2:x") / 0.05**2)
    bread = np.linalg.inv(model.information(results.params) + precision)
    meat = samples.score_variance(samples.scores_of(model, results.params), data, lonely)
    assert_allclose(results.cov_params(), bread @ (meat + precision) @ bread, 1e-6)
    assert results.df_design == 14


def by_wave(data):
    wave = data.groupby("id").cumcount()
    return data.assign(w=data["w"] * ((data["id"] + wave) % 4))


def test_an_interval_takes_its_first_rows_weight():
    data = by_wave(samples.table())
    following = data.groupby("id")[["t", "state"]].shift(-1)
    opening = data[following["t"].notna()].assign(person=data["id"], id=lambda own: own.index)
    closing = opening.assign(t=following["t"], state=following["state"].dropna().astype(int))
    split = samples.model(pd.concat([opening, closing])).fit()
    data.loc[following["t"].isna(), "w"] = np.nan  # a last row needs none
    results = samples.model(data).fit()
    assert_allclose(results.params, split.params, atol=1e-6)
    assert_allclose(results.bse, split.bse, 1e-5)
    model = results.model
    assert model.loglikeobs(results.params).sum() == pytest.approx(results.llf)
    assert_allclose(
        model.state_table / split.model.state_table,
        model.state_table.iloc[0, 0] / split.model.state_table.iloc[0, 0],
    )
    assert model.data_report["intervals dropped for a zero or missing weight"] > 0


@pytest.mark.parametrize(
    "unknown",
    [{"censored": 99}, {"phases": {1: 2}}, {"misclassification": ["1->2"], "true_state": "first"}],
)
def test_a_weight_cannot_change_where_the_state_is_unknown(unknown):
    data = samples.table(60).assign(w=lambda own: own["w"] + own["t"])
    with pytest.raises(DataError, match="only at a row where the state is known"):
        samples.model(studies.hidden(data) if "censored" in unknown else data, **unknown)


@pytest.mark.parametrize("weights", ["w", "1"])
def test_nothing_depends_on_the_scale_of_the_weights(weights):
    data = samples.table()
    fits = [
        samples.model(data.eval(f"w = {scale} * {weights}"), **SMOOTH).fit(smoothing="reml")
        for scale in (1, 1000, 1e-4)
    ]
    for other in fits[1:]:
        for name in ("params", "bse", "smoothing", "edf", "llf", "nobs"):
            assert_allclose(getattr(other, name), getattr(fits[0], name), 1e-5, err_msg=name)


def test_copies_within_a_unit_buy_no_rougher_curve():
    """Four of each subject are no more information, though weights of mean 1 say so."""
    data = samples.table().eval("home = id")
    copies = pd.concat([data.assign(id=data["id"] + 1000 * at) for at in range(4)])
    curved = {"transitions": samples.PLAIN | {"1->2": "pspline(np.exp(x), k=6)"}}
    options = {"smoothing": "reml", "cov_kwds": {"unconditional": True}}
    once, often = (
        samples.model(own, Survey(units="home"), **curved).fit(**options) for own in (data, copies)
    )
    assert often.edf == pytest.approx(once.edf, abs=0.2)
    as_counts = samples.model(copies.assign(w=copies["w"] / copies["w"].mean()), None, **curved)
    assert as_counts.fit(smoothing="reml").edf > once.edf + 0.6
    assert_allclose(often.bse, once.bse, 0.15)
    again = often.model.fit(smoothing=often.smoothing)
    assert_allclose(again.params, often.params, atol=1e-3)


def test_a_grid_of_lambdas_comes_back_as_given():
    results = samples.model(**SMOOTH).fit(smoothing_grid=[0.1, 3.0, 700.0])
    assert sorted(results.smoothing_path.iloc[:, 0]) == [0.1, 3.0, 700.0]
    assert results.smoothing.iloc[0] in (0.1, 3.0, 700.0)


def test_a_saved_model_keeps_its_design():
    data = by_wave(samples.table()).eval("inside = (stratum > 0) & ((stratum != 1) | (unit > 0))")
    results = samples.model(data, Survey("stratum", "unit", "inside")).fit()
    copy = pickle.loads(pickle.dumps(results))
    assert_allclose(copy.model.fit().bse, results.bse, 1e-9)
    copy.remove_data()
    assert str(pickle.loads(pickle.dumps(copy)).summary()) == str(results.summary())


def test_the_summary_describes_the_design():
    results = samples.model().fit()
    text = " ".join(str(results.summary()).split())
    assert "Strata, units 8, 23" in text
    assert "Design df 15" in text
    assert "cov_type" not in text
    by_model = np.diag(np.linalg.inv(results.model.information(results.params)))
    effect = (results.bse**2 / by_model)["1->2:x"]
    assert f"{results.conf_int().loc['1->2:x', 1]:.4f} {effect:.2f}" in text


def test_a_subset_in_one_unit_is_warned_of():
    data = samples.table().eval("inside = (stratum == 0) & (unit == 0)")
    with pytest.warns(InvalidTestWarning, match="one or two units"):
        samples.model(data, Survey("stratum", "unit", "inside"), transitions=studies.MOVES).fit()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stratum": lambda d: d["stratum"].mask(d["id"] == 3)}, "`strata` must not be missing"),
        ({"unit": lambda d: d["unit"].astype(str).mask(d["id"] == 3, "")}, "`units` must not be"),
        ({"unit": lambda d: d["unit"] + (d["t"] > 4)}, "must have one value"),
        ({"inside": lambda d: d["t"] > 4}, "must have one value"),
        ({"inside": lambda d: d["inside"].where(d["id"] != 3)}, "`subset` must not be missing"),
        ({"inside": 2}, "must hold one of"),
        ({"inside": False}, "Nobody"),
        ({"w": -1}, "zero or more"),
        ({"unit": 0, "stratum": 0}, "only one unit"),
    ],
)
def test_bad_columns_are_refused(change, message):
    data = samples.table(60).assign(inside=True).assign(**change)
    with pytest.raises(DataError, match=message):
        samples.model(data, Survey("stratum", "unit", "inside"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Survey(lonely="adjust"), 'lonely="centre"'),
        (lambda: Survey(units=["town", "home"]), "name of one column"),
        (lambda: Survey(replicates=["a", "b"]), "need a `scale`"),
        (lambda: Survey(replicates=["a", "b"], scale=[1, 1, 1]), "need a `scale`"),
        (lambda: Survey(replicates="rep", scale=1), "two or more"),
        (lambda: Survey("stratum", replicates=["a", "b"], scale=1), "either"),
        (lambda: samples.model(survey={"strata": "stratum"}), "takes a Survey"),
        (lambda: samples.model(survey=Survey("strata")), "Did you mean 'stratum'"),
        (lambda: samples.model(covariates="random(site)"), "Leave the term out"),
        (lambda: samples.model().fit(cov_type="robust"), "come from its design"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(SpecificationError, match=message):
        call()
