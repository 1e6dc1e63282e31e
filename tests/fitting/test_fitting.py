"""The optimiser, and the choice of lambdas."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_msm import simulate
from tests import studies
from tests.validation import sweep

SPLINE = "1->2:pspline(t, k=8)"


def test_the_optimum_is_scipys(fitted):
    found = optimize.minimize(lambda x: -fitted.model.loglike(x), np.full(9, -0.1))
    assert list(fitted.params) == pytest.approx(found.x, abs=1e-4)
    assert fitted.llf == pytest.approx(fitted.model.loglike(fitted.params))


def test_the_truth_is_recovered_from_a_large_study():
    results = studies.model(studies.illness(6000), grid="continuous").fit()
    assert ((results.params - pd.Series(studies.TRUTH)) / results.bse).abs().max() < 3


@pytest.mark.parametrize(
    ("time", "scale", "shift"), [(3e7, 1e-9, 0), (1e-6, 1e9, 0), (365, 1, 1e6)]
)
@pytest.mark.parametrize("grid", ["observed", "continuous"])
def test_units_do_not_matter(data, time, scale, shift, grid):
    plain = studies.model(data, grid=grid).fit()
    other = data.assign(t=(data["t"] + shift / 500) * time, x=(data["x"] + shift) * scale)
    results = studies.model(other, grid=grid).fit()
    assert results.llf + (data["state"] == 3).sum() * np.log(time) == pytest.approx(
        plain.llf, abs=1e-5
    )
    assert results.params["1->2:x"] * scale == pytest.approx(plain.params["1->2:x"], rel=1e-5)
    assert results.tvalues["2->3:gompertz(t)"] == pytest.approx(
        plain.tvalues["2->3:gompertz(t)"], rel=1e-4
    )
    assert results.wald_test("1->2:x, 1->2:gompertz(t)").statistic == pytest.approx(
        plain.wald_test("1->2:x, 1->2:gompertz(t)").statistic, rel=1e-4
    )


@pytest.mark.parametrize(
    "start", [np.zeros(9), np.full(9, -3.0), {"1->2:x": 2}, {"1->3:Intercept": -60}]
)
def test_any_start_reaches_the_optimum(fitted, start):
    studies.same_fit(fitted.model.fit(start), fitted)


def test_an_absurd_start_is_set_aside(fitted):
    with pytest.warns(ValueWarning, match="not used"):
        studies.same_fit(fitted.model.fit(np.full(9, 30.0)), fitted)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "ncg", "newton", "nm", "powell"])
def test_scipy_methods_reach_the_same_optimum(method):
    formulas = {"1->2": "pspline(t, k=4)", "2->1": "1", "1->3": "1", "2->3": "1"}
    model = studies.model(
        studies.illness(100), transitions=formulas, shared={"1": ["1->3", "2->3"]}
    )
    results, wanted = model.fit(method=method, smoothing=5), model.fit(smoothing=5)
    assert results.converged
    assert results.mle_settings["optimizer"] == method
    assert results.llf_penalized == pytest.approx(wanted.llf_penalized, abs=1e-5)
    assert list(results.params) == pytest.approx(list(wanted.params), abs=2e-3)


@pytest.mark.parametrize("options", [{}, {"method": "bfgs"}, {"method": "nm"}])
def test_a_fit_that_stops_early_says_so(fitted, options):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = fitted.model.fit(maxiter=1, **options)
    assert not results.converged
    assert not results.mle_retvals["converged"]
    assert "did not converge" in str(results.summary())


def test_no_iterations_leave_the_start_alone(fitted):
    with pytest.warns(ConvergenceWarning):
        results = fitted.model.fit(studies.TRUTH, maxiter=0)
    assert dict(results.params) == pytest.approx(studies.TRUTH)


def test_progress_is_shown_only_when_asked(smooth, capsys):
    smooth.model.fit()
    assert not capsys.readouterr().out
    smooth.model.fit(disp=True)
    shown = capsys.readouterr().out
    assert "Iteration 1" in shown
    assert "Lambda" in shown


def penalty_matrix(results):
    root = np.diff(
        np.eye(len(results.params))[results.params.index.str.startswith(SPLINE)], 2, axis=0
    )
    return results.smoothing[SPLINE] * root.T @ root


def test_edf_aic_and_covariance_follow_the_paper(data):
    starts = data["id"].duplicated(keep="last")
    pairs = pd.concat([data[starts], data.shift(-1)[starts].set_axis(data.index[starts])])
    intervals = pairs.assign(id=pairs.index).sort_values(["id", "t"])  # each is now a subject
    formulas = {**studies.FORMULAS, "1->2": "0 + pspline(t, k=8) + x"}
    results = studies.model(data, transitions=formulas).fit(smoothing=2)
    scores = studies.model(intervals, transitions=formulas).score_obs(results.params)
    m, j, x = scores.T @ scores, penalty_matrix(results), results.params.to_numpy()
    share = np.linalg.solve(m + j, m).diagonal()
    assert scores.sum(axis=0) == pytest.approx(j @ x, abs=1e-3)
    assert results.cov_params().to_numpy() == pytest.approx(
        np.linalg.inv(m + j), rel=1e-6, abs=1e-10
    )
    assert (results.edf, results.edf_terms[SPLINE]) == pytest.approx((share.sum(), share[:8].sum()))
    assert results.llf_penalized == pytest.approx(results.model.loglike(x) - x @ j @ x / 2)
    assert results.aic == pytest.approx(-2 * results.llf_penalized + 2 * share.sum())
    assert results.aic_unpenalized == pytest.approx(-2 * results.llf + 2 * share.sum())


@pytest.fixture(scope="module")
def wavy():
    formulas = {"1->2": "np.sin(t)", "2->1": "t"}
    params = {"1->2:Intercept": -1, "1->2:np.sin(t)": 0.8, "2->1:Intercept": -1.3, "2->1:t": 0.05}
    visits = np.random.default_rng(3).uniform(0.2, 1, (400, 12)).cumsum(axis=1)
    data = simulate(formulas, params, visits=visits, time="t", rng=3)
    return studies.model(data, transitions=["1<->2"], covariates="pspline(t, k=8)", death=None)


def test_the_search_beats_the_papers_grid(wavy):
    on_grid, searched = wavy.fit(smoothing_grid=10.0 ** np.arange(-3, 4)), wavy.fit()
    assert len(on_grid.smoothing_path) == 49
    assert on_grid.aic == pytest.approx(on_grid.smoothing_path["aic"].min())
    assert searched.aic <= on_grid.aic + 1e-3
    assert searched.edf_terms.iloc[0] > 3
    row = on_grid.smoothing_path.iloc[17]
    assert wavy.fit(smoothing=row.iloc[:2]).aic == pytest.approx(row["aic"], abs=1e-5)


@pytest.mark.parametrize("criterion", ["aic", "reml"])
def test_the_straight_line_limit_is_reached(wavy, criterion):
    results = wavy.fit(smoothing=criterion)
    assert results.smoothing.iloc[1] >= 1e7
    assert results.edf_terms.iloc[1] == pytest.approx(1, abs=1e-3)


def test_some_lambdas_fixed_and_the_rest_chosen(wavy):
    searched = wavy.fit(smoothing={"2->1": 0.5})
    on_grid = wavy.fit(
        smoothing={"2->1:pspline(t,k=8)": 0.5}, smoothing_grid={(1, 2): [0.01, 0.1, 1, 10]}
    )
    assert searched.smoothing.iloc[1] == on_grid.smoothing.iloc[1] == 0.5
    assert searched.aic <= on_grid.aic + 1e-3


def test_reml_maximises_the_laplace_approximation(wavy):
    model = studies.model(
        wavy._problem.panel.table.frame,
        transitions={"1->2": "0 + pspline(t, k=8)", "2->1": "1"},
        death=None,
    )

    def criterion(log_lambda):
        results = model.fit(smoothing=np.exp(log_lambda))
        curvature = model.information(results.params) + penalty_matrix(results)
        return -2 * results.llf_penalized + np.linalg.slogdet(curvature)[1] - 6 * log_lambda

    best = optimize.minimize_scalar(criterion, bounds=(-5, 5), options={"xatol": 0.01})
    assert criterion(np.log(model.fit(smoothing="reml").smoothing[SPLINE])) < best.fun + 0.02


def test_a_vast_lambda_is_the_straight_line(smooth, fitted):
    results = smooth.model.fit(smoothing=1e30)
    assert (results.llf, results.edf) == pytest.approx((fitted.llf, 9), abs=1e-3)
    assert results.smoothing.iloc[0] == 1e30


def test_lambda_follows_the_unit_of_by(data):
    formulas = {**studies.FORMULAS, "2->1": "pspline(t, k=5, by=x)"}
    plain, scaled = (
        studies.model(data.assign(x=data["x"] * unit), transitions=formulas).fit()
        for unit in (1, 1e5)
    )
    assert scaled.aic == pytest.approx(plain.aic, abs=0.01)


def test_one_fit_never_changes_the_next(smooth):
    before = smooth.aic, smooth.bse.copy(), smooth.model.loglike(smooth.params)
    smooth.model.fit(smoothing=1e5, cov_type="robust")
    assert (smooth.aic, smooth.model.loglike(smooth.params)) == before[::2]
    pd.testing.assert_series_equal(smooth.model.fit(smoothing=1).bse, before[1])


@pytest.mark.parametrize("seed", [*range(6, 26), 5015])
def test_a_short_sweep_of_random_models(seed):
    assert sweep.outcome(seed) in {"optimum", "named"}


def test_a_straight_smooth_adds_nothing_to_the_edf_of_another(wavy):
    edfs = [wavy.fit(smoothing={"1->2": 0.001, "2->1": big}).edf_terms for big in (1e7, 1e30)]
    assert edfs[1].iloc[0] == pytest.approx(edfs[0].iloc[0], abs=1e-5)


def test_a_fit_that_stalls_names_what_holds_it_up():
    assert sweep.outcome(5041) in {"named", "named, unconverged"}
