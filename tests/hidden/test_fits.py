"""Fitting hidden states: starts, labels, boundaries, and what is read off a fit."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import (
    DataError,
    DataWarning,
    IdentificationWarning,
    MultiStateMarkov,
    PredictionWarning,
    SpecificationError,
    compare,
    graphics,
    simulate,
)
from tests import studies as plain
from tests.hidden.studies import KINDS, MOVES, RATES, fitted, model, table


def words(results):
    return " ".join(str(results.summary()).split())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.many_fits
def test_a_known_truth_is_recovered_and_simulated_again(kind):
    results, truth = fitted(kind, 3000), pd.Series(KINDS[kind][1])
    assert ((results.params - truth) / results.bse).abs().max() < 3.2
    again = model(kind, results.simulate(rng=1)).fit()
    assert ((again.params - results.params) / results.bse).abs().max() < 3.5


@pytest.mark.parametrize("kind", ["errors", "outcomes"])
def test_decoded_probabilities_are_calibrated(kind):
    results, data = fitted(kind, 3000), table(kind, 3000)
    decoded = results.decode()
    groups = (data["true_state"] == 2).groupby(pd.cut(decoded[2], 4), observed=True)
    np.testing.assert_allclose(groups.mean(), decoded[2].groupby(groups.ngroup()).mean(), atol=0.05)
    assert (decoded["viterbi"] == data["true_state"]).mean() > 0.93


@pytest.mark.filterwarnings("ignore:The rows of most subjects")
def test_decoding_follows_the_table_s_own_index():
    data = table("errors").sample(frac=1, random_state=0).rename(index=lambda at: f"row {at}")
    found = fitted("errors").decode(data)
    assert found.index.equals(data.index)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(DataWarning, match="not in time order"):
            fitted("errors").decode(data)
    np.testing.assert_allclose(
        found, fitted("errors").decode().iloc[data.index.str[4:].astype(int)]
    )
    with pytest.warns(PredictionWarning, match="leaves out 1 row"):
        assert (
            fitted("errors")
            .decode(pd.concat([data, data[data["state"] == 1].tail(1)]))
            .iloc[-1]
            .isna()
            .all()
        )


def test_matrices_and_means_are_those_of_the_parameters():
    results = fitted("errors")
    b, errors = results.params, results.misclassification_matrix({"x": [0, 2]})
    wanted = special.expit(b["1 as 2:Intercept"] + 2 * b["1 as 2:x"])
    np.testing.assert_allclose(errors.matrix(profile=1).loc[1], [1 - wanted, wanted, 0])
    limits = results.misclassification_matrix({"x": 0}, method="delta").matrix("upper")
    assert limits.loc[2, 1] == pytest.approx(
        special.expit(results.conf_int().loc["2 as 1:Intercept", 1])
    )
    results = fitted("outcomes")
    b, means = results.params, results.outcome_means({"x": 1}).matrix()
    assert means.loc[2, "y"] == pytest.approx(b["y|2:Intercept"] + b["y|2:x"])
    assert means.loc[1, "k"] == pytest.approx(3 * special.expit(b["k|1:Intercept"]))
    first = results.initial_probabilities()
    assert first.matrix().loc["initial", 2] == pytest.approx(
        special.expit(b["initial 2:Intercept"])
    )
    mixed = results.survival(0, 3, {"x": 0}, initial=first).matrix().iloc[0, 0]
    assert mixed == pytest.approx(
        first.matrix().iloc[0] @ results.survival(0, 3, {"x": 0}).matrix()["alive"]
    )
    assert f"sd in state 2 {np.exp(b['y|2:log_sd']):.4f}" in words(results)
    for call, lacking in [
        (results.misclassification_matrix, "misclassification"),
        (fitted("errors").outcome_means, "outcomes"),
        (fitted("errors").initial_probabilities, "initial"),
    ]:
        with pytest.raises(SpecificationError, match=f"has no `{lacking}`"):
            call()


@pytest.mark.many_fits
def test_sharing_and_constraints_reach_the_records():
    shared = {"x": ["y|1", "y|2"], "log_sd": "y"}
    b = model("outcomes", shared=shared, constraints="k|1:Intercept = -1").fit().params
    assert (b["y|1:x"], b["y|1:log_sd"], -1) == (b["y|2:x"], b["y|2:log_sd"], b["k|1:Intercept"])
    b = model("errors", shared={"1": ["1 as 2", "2 as 1"]}).fit().params
    assert b["1 as 2:Intercept"] == b["2 as 1:Intercept"]


def test_an_outcome_s_unit_does_not_matter():
    results, data = fitted("outcomes"), table("outcomes")
    other = model("outcomes", data.assign(y=1e6 + 1e-3 * data["y"])).fit(cov_type="oim")
    assert other.llf == pytest.approx(results.llf + data["y"].count() * np.log(1e3), abs=1e-3)
    assert other.bse["y|1:x"] == pytest.approx(1e-3 * results.bse["y|1:x"], rel=1e-4)


def test_smooths_of_records():
    outcomes = {"y": {"family": "gaussian", "formula": "pspline(x, k=5)"}}
    results = model("outcomes", outcomes=outcomes).fit(smoothing="reml", starts=2)
    means = results.outcome_means({"x": [-1, 1]}).select(from_=1).summary_frame()
    np.testing.assert_allclose(means["estimate"], [105, 95], atol=1.5)
    assert "linear predictor" in graphics.plot_smooth(results, "y|1").axes[0].get_ylabel()
    results = model("errors", misclassification={"1->2": "pspline(t, k=5)", "2->1": "1"}).fit()
    assert results.misclassification_matrix({"t": 3}).matrix().loc[1, 2] == pytest.approx(
        0.09, abs=0.04
    )


@pytest.mark.filterwarnings("ignore:The data do not identify")
def test_several_maxima_are_listed_and_the_best_is_kept():
    results = fitted("outcomes")
    optima = results.optima
    assert optima["llf"].is_monotonic_decreasing
    assert optima["llf"][0] == pytest.approx(results.llf)
    assert f"10 starts reached {len(optima)} different maxima" in words(results)
    worse = model("outcomes").fit(optima.iloc[1, 2:], starts=1)
    assert worse.llf == pytest.approx(optima["llf"][1], abs=0.01)
    assert model("outcomes").fit(optima.iloc[1, 2:], starts=3).llf == pytest.approx(results.llf)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(model("outcomes").fit(executor=pool).optima, optima)
    assert plain.model().fit(starts=4).optima["starts"].tolist() == [4]


@pytest.mark.parametrize("sign", [1, -1])
def test_labels_that_can_swap_are_put_in_order(sign):
    truth = {
        "1->2:Intercept": -1,
        "2->1:Intercept": -2,
        "y|1:Intercept": 0,
        "y|2:Intercept": 3 * sign,
    }
    arguments = {"transitions": ["1<->2"], "outcomes": {"y": "gaussian"}}
    data = simulate(
        params=truth | {"y|1:log_sd": 0, "y|2:log_sd": 0},
        visits=range(6),
        n=150,
        censored=9,
        **arguments,
    )
    data = data.drop(columns="state")
    results = MultiStateMarkov.from_formula(
        "~ time", data, subject="id", initial="estimate", **arguments
    )
    with pytest.warns(IdentificationWarning):  # all start in one state
        results = results.fit(starts=3, rng=1)
    assert results.params["y|2:Intercept"] - results.params["y|1:Intercept"] == pytest.approx(
        3, abs=0.3
    )
    assert "States 1, 2 can swap labels" in words(results)
    assert set(results.simulate()) == set(data)


def test_a_wrong_record_that_never_happens_is_named():
    data = simulate(
        MOVES, RATES, visits=range(5), exog={"x": np.linspace(-1, 1, 200)}, death=3, time="t"
    )
    with pytest.warns(IdentificationWarning, match="2 as 1:Intercept"):
        results = model("errors", data, misclassification=["2->1"]).fit()
    assert results.diagnose().loc["2 as 1:Intercept", "problem"] == "probability goes to zero"
    markov = plain.model(data, transitions=MOVES).fit()
    assert results.llf == pytest.approx(markov.llf, abs=1e-3)
    with pytest.warns(InvalidTestWarning, match="boundary"):
        results.compare_lr_test(markov)


def test_what_can_be_compared():
    with pytest.raises(DataError, match="counts first rows"):
        compare({"given": fitted("errors"), "counted": model("errors", initial="estimate").fit()})
    with pytest.raises(DataError, match="outcomes"):
        compare(
            {
                "two": fitted("outcomes"),
                "one": model("outcomes", outcomes={"y": "gaussian"}).fit(starts=2),
            }
        )
    with pytest.warns(IdentificationWarning):
        more = model(
            "outcomes",
            transitions=["1->2", "2->0", "1->3", "2->3", "0->3"],
            constraints="initial 2:Intercept = 30",
        ).fit(starts=2)
    assert len(compare({"two": fitted("outcomes"), "three": more})) == 2
    with pytest.raises(SpecificationError, match="number of hidden states"):
        more.compare_lr_test(fitted("outcomes"))


@pytest.mark.parametrize("kind", ["errors", "phases"])
def test_the_checks_pass_the_true_model(kind):
    results = fitted(kind, 3000)
    assert results.check_moves(nrep=0).summary_frame()["residual"].abs().max() < 3
    assert results.check_prevalence(nrep=30).pvalue > 0.05
    assert results.check_survival().summary_frame()["outside"].mean() < 0.15


def test_checks_see_errors_that_depend_on_a_covariate():
    simpler = model("errors", table("errors", 3000), misclassification=["1<->2"]).fit()
    assert (
        simpler.check_moves("x", nrep=0).statistic
        > 2 * fitted("errors", 3000).check_moves("x", nrep=0).statistic
    )


def test_checks_without_a_meaning_refuse():
    results = fitted("outcomes")
    assert results.check_survival().summary_frame()["outside"].mean() < 0.15
    for check in (results.check_moves, results.check_prevalence):
        with pytest.raises(DataError, match="record none"):
            check()
    with pytest.raises(SpecificationError, match="it is hidden"):
        results.check_markov()
    with pytest.raises(DataError, match="rightly recorded"):
        results.check_occupancy()


def test_the_figure_shows_the_record_and_the_path():
    results, own = fitted("errors"), table("errors").query("id == 7")
    path, recorded = graphics.plot_decoding(results, [7]).axes[0].get_lines()
    assert list(recorded.get_ydata() + 1) == list(own["state"])
    assert list(path.get_ydata() + 1) == list(results.decode()["viterbi"][own.index])
    second = graphics.plot_decoding(fitted("outcomes"), [7], outcome="k").axes[1]
    np.testing.assert_array_equal(
        second.get_lines()[0].get_ydata(), table("outcomes").query("id == 7")["k"]
    )


def test_another_index_cannot_borrow_other_subjects_states():
    results, data = fitted("errors"), table("errors")
    past, by_subject = results.decode(filtered=True), data.groupby("id")
    own = results.predict("t", exog=by_subject.tail(1), horizon=0, initial=past)
    np.testing.assert_allclose(own, past.loc[own.index, [1, 2, 3]])
    for other in (by_subject.last(), by_subject.tail(1).reset_index(drop=True)):
        with pytest.raises(SpecificationError, match="belong to different subjects"):
            results.predict("t", exog=other, horizon=0, initial=past)
