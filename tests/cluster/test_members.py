"""Every public member gives for a table in parts what it gives for the whole, or is refused."""

import io
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from statsmodels_msm import (
    DataError,
    DataWarning,
    SpecificationError,
    compare,
    graphics,
    pool,
    simulate,
)
from statsmodels_msm.numerics.parts import Parts
from statsmodels_msm.results import MultiStateMarkovResults
from tests import public_names, studies
from tests.cluster.fits import CLUSTERS, both, in_parts, said, study
from tests.storage.test_storage import FIXTURES
from tests.studies import PROFILE

AT = pd.Series(studies.TRUTH)


def drawn(figure):
    lines = [line.get_xydata() for axes in figure.axes for line in axes.get_lines()]
    pyplot.close(figure)
    return np.concatenate(lines)


def reloaded(results, **options):
    file = io.BytesIO()
    said(lambda: results.save(file, **options))
    return MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))


def moves(results):
    return pd.concat(results.check_moves(by, nrep=0).summary_frame() for by in ("time", "site"))


def shares(results):
    formulas = None, "cr(t, df=3, constraints='center') + site"
    exog = PROFILE | {"site": "east"}
    return pd.concat(results.observed_prevalence(4, exog, one).summary_frame() for one in formulas)


BY_PARTITION = {
    "data_report": lambda results: results.model.data_report,
    "state_table": lambda results: results.model.state_table,
    "nobs": lambda results: results.nobs,
    "subjects": lambda results: results.model.subjects.to_series(),
    "fit": lambda results: results.model.fit(AT, maxiter=0, **CLUSTERS).bse,
    "loglike": lambda results: results.model.loglike(AT),
    "loglikeobs": lambda results: results.model.loglikeobs(AT),
    "score": lambda results: results.model.score(AT),
    "score_obs": lambda results: results.model.score_obs(AT),
    "hessian": lambda results: results.model.hessian(AT),
    "information": lambda results: results.model.information(AT),
    "bootstrap": lambda results: results.bootstrap(3).params,
    "check_influence": lambda results: results.check_influence().summary_frame(),
    "check_markov": lambda results: results.check_markov().summary_frame(),
    "check_moves": moves,
    "observed_prevalence": shares,
    "life_table": lambda results: results.life_table([3, 5], 9, PROFILE, draws=9).summary_frame(),
    "prevalence": lambda results: results.prevalence(5, PROFILE, draws=9).summary_frame(),
    "draw_params": lambda results: results.draw_params(3),
    "predict": lambda results: results.predict(2, 4, {"x": [0, 9], "sex": 1}, average=True),
    "plot_hazards": lambda results: drawn(graphics.plot_hazards(results, PROFILE)),
    "pool": lambda results: pool([results, results]).bse,
    "save": lambda results: reloaded(results).prevalence(5, PROFILE, draws=9).summary_frame(),
    "remove_data": lambda results: reloaded(results, remove_data=True).bse,
}
REFUSED = {
    "endog": lambda results: results.model.endog,
    "check_survival": lambda results: results.check_survival(),
    "check_prevalence": lambda results: results.check_prevalence(),
    "check_occupancy": lambda results: results.check_occupancy(),
    "check_moves": lambda results: results.check_moves(),
    "decode": lambda results: results.decode(),
    "simulate": lambda results: results.simulate(),
    "plot_trajectories": graphics.plot_trajectories,
    "plot_decoding": graphics.plot_decoding,
    "bootstrap": lambda results: results.bootstrap(executor=ThreadPoolExecutor(1)),
    "fit": lambda results: results.model.fit(cov_type="cluster", cov_kwds={"groups": [1, 2]}),
}
TESTED_BELOW = "compare compare_lr_test plot_smooth"
IN_THE_OTHER_FILES = "from_formula load summary diagnose optima frailties"
NEED_NO_ROWS = """
    df_design
    df_model df_resid expandparams reduceparams hessian_factor initialize k_free states transitions
    aic aic_unpenalized baseline_params bic bse conf_int converged cov_kwds cov_params
    cov_params_default cov_type derive edf edf_terms expected_visits first_passage get_prediction
    hazard_ratios initial_probabilities intensities life_expectancy llf llf_penalized loglike_new
    misclassification_matrix mle_retvals mle_settings model next_state normalized_cov_params
    outcome_means params pvalues random_effects scale smoothing smoothing_path sojourn_time
    stay_survival summary2 survival survival_quantile t_test t_test_pairwise tvalues unidentified
    transition_probabilities variance_components wald_test wald_test_terms plot_hazard_ratios
    plot_occupancy plot_smoothing_path plot_states plot_stay_hazard
"""


def test_every_member_is_listed():
    """Make a new one work by partition, or refuse it by `Panels.whole`, and list it here."""
    owners = r"(?:MultiStateMarkov\.|MultiStateMarkovResults\.|graphics\.|(?=pool\(|compare\())"
    members = {
        found[1] for one in public_names.lines() if (found := re.match(rf"{owners}(\w+)", one))
    }
    others = f"{TESTED_BELOW} {IN_THE_OTHER_FILES} {NEED_NO_ROWS}".split()
    assert members == {*BY_PARTITION, *REFUSED, *others}


@cache
def fits():
    """Fit a survey in which some are seen once, and so are in the table but not in the fit."""
    data = study()
    data = data[(data["id"] >= 50) & (data["id"] % 11 > 0) | ~data["id"].duplicated()]
    return both(lambda own: studies.model(own, weights="weight"), data, **CLUSTERS)


def assert_close(found, wanted):
    if isinstance(wanted, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(wanted), atol=1e-6)
    else:
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", BY_PARTITION)
def test_by_partition(name):
    (wanted, due), (found, given) = (
        said(lambda one=one: BY_PARTITION[name](one)) for one in fits()
    )
    assert given == due
    assert_close(found, wanted)


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name):
    with pytest.raises(DataError, match=r"rows in one place.*partitions\. \w+"):
        REFUSED[name](fits()[1])


def test_the_remedy_for_decoding_works():
    some = study().query("id < 9")
    assert_close(*(results.decode(some) for results in fits()))


def test_a_smooth_has_its_rug_and_effects_are_resampled_alike():
    formulas = studies.FORMULAS | {"1->2": "pspline(t, k=5) + random(ward)"}
    pair = both(lambda own: studies.model(own, transitions=formulas), study(), smoothing=4.0)
    assert_close(*(drawn(graphics.plot_smooth(results)) for results in pair))
    assert_close(*(said(lambda one=one: one.bootstrap(2).params)[0] for one in pair))


@pytest.fixture(scope="module")
def nested():
    data = study(120).assign(man=lambda data: 2 * data["sex"])
    smaller = {"transitions": studies.FORMULAS | {"1->2": "man"}}
    return data, studies.model(data).fit(), smaller, studies.model(data, **smaller).fit()


def test_a_ratio_test_does_not_depend_on_the_partitions(nested):
    data, full, smaller, restricted = nested
    wanted = said(lambda: full.compare_lr_test(restricted))[0]
    full_in_parts = studies.model(in_parts(data)).fit()
    in_other_parts = studies.model(in_parts(data, 7), **smaller).fit()
    for pair in (
        (full_in_parts, restricted),
        (full, in_other_parts),
        (full_in_parts, in_other_parts),
    ):
        assert pair[0].compare_lr_test(pair[1]) == pytest.approx(wanted)
    assert compare({1: full, 2: reloaded(full_in_parts)})["delta_aic"].max() < 1e-6


@pytest.mark.parametrize("column", ["t", "count"])
def test_one_changed_subject_makes_other_data(nested, column):
    data = nested[0]
    other = data.assign(**{column: data[column] + (data["id"] == 70)})
    whole, divided = (studies.model(own, weights="count").fit() for own in (data, in_parts(other)))
    with pytest.raises(DataError, match="different rows"):
        compare({"whole": whole, "divided": divided})


def test_files_of_an_earlier_release_compare_with_a_fit_in_parts():
    old = {
        kind: MultiStateMarkovResults.load(FIXTURES / f"format2_{kind}.pickle")
        for kind in ("whole", "bare")
    }
    new = studies.model(in_parts(old["whole"].model._panel.table.frame), censored=99).fit()
    assert said(lambda: compare({"old": old["whole"], "new": new}))[1] == []
    assert "times cannot be" in said(lambda: compare({"old": old["bare"], "new": new}))[1][0]
    new.model._counts = replace(new.model._counts, pairs=new.model._counts.pairs[::-1])
    with pytest.raises(DataError, match="different rows"):
        compare({"old": old["bare"], "new": new})


def test_removing_the_data_needs_no_rows_once_a_fit_has_returned(monkeypatch):
    formulas = studies.FORMULAS | {"1->2": "random(ward)"}
    results = said(lambda: studies.model(in_parts(study()), transitions=formulas).fit(smoothing=4))[
        0
    ]
    monkeypatch.delattr(Parts, "apply")
    results.remove_data()
    results.summary()


def test_what_can_do_without_the_rows_outlives_the_client(monkeypatch):
    formulas = studies.FORMULAS | {"1->2": "pspline(t, k=5) + x + sex"}
    data = in_parts(study(120))
    results = studies.model(data, transitions=formulas).fit(smoothing=4.0)
    smaller = studies.model(data, transitions=formulas | {"1->2": "1"}).fit()
    wanted = said(lambda: results.compare_lr_test(smaller))[0]
    monkeypatch.setattr(Parts, "is_open", False)
    monkeypatch.delattr(Parts, "apply")
    for plot in (graphics.plot_smooth, lambda own: graphics.plot_hazards(own, PROFILE)):
        assert_close(drawn(plot(results)), drawn(plot(reloaded(results))))
    assert said(lambda: results.compare_lr_test(smaller))[0] == wanted


def test_saving_says_that_the_rows_are_left_out():
    results = fits()[1]
    for thing in (results, results.model):
        with pytest.warns(DataWarning, match="rows of a Dask table are not saved") as caught:
            thing.save(io.BytesIO())
        assert len(caught) == 1
    results.save(io.BytesIO(), remove_data=True)
    copy = pickle.loads(said(lambda: pickle.dumps(results))[0])
    with pytest.raises(DataError, match="Dask table stay on its cluster"):
        copy.bootstrap()


def test_values_of_subjects_in_different_parts_are_not_saved_as_harmless():
    data = study()
    odd = set(data.groupby("id")["x"].first().iloc[[10, 90, 190]])  # noqa: F841
    formulas = studies.FORMULAS | {"1->2": "I(x + np.isin(x, list(odd)))"}
    model = studies.MultiStateMarkov.from_formula(
        "state ~ t", in_parts(data), subject="id", transitions=formulas, death=3
    )
    with pytest.raises(SpecificationError, match="subjects' values"):
        model.fit().remove_data()


def test_the_checks_of_a_stay_clock():
    moves = {"1->2": "1", "1->3": "1", "2->3": "weibull(u)"}
    plan = {"transitions": moves, "death": 3, "stay": "u"}
    truth = {"1->2:Intercept": -1, "1->3:Intercept": -2, "2->3:Intercept": -1, "2->3:weibull(u)": 0}
    data = simulate(params=truth, visits=range(4), n=150, time="t", **plan)
    pair = both(lambda own: studies.model(own, grid="continuous", **plan), data)
    tables = [results.check_moves(nrep=0).summary_frame()["expected"] for results in pair]
    np.testing.assert_allclose(*tables, rtol=1e-4)
    assert pair[1].check_markov().pvalue == pytest.approx(pair[0].check_markov().pvalue, abs=1e-3)
