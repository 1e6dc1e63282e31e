"""Grids, terms in time, and dates."""

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import DataError, SpecificationError, simulate
from tests import oracle, studies

WEIBULL = {"1->2": "weibull(t)", "2->1": "1", "1->3": "1", "2->3": "weibull(t)"}


def weibull_params(shape):
    return {
        **{f"{move}:Intercept": -1.5 for move in studies.MOVES},
        "1->2:weibull(t)": shape - 1,
        "2->3:weibull(t)": 0.3,
    }


@pytest.mark.parametrize("grid", [0.25, np.array([0, 1, 1.5, 4, 7.5])])
def test_an_imposed_grid_holds_hazards_at_its_points(grid):
    data, points = studies.illness(40), np.arange(0, 20, 0.25) if np.isscalar(grid) else grid
    rule = oracle.held(
        lambda a, b: points[(points > a) & (points < b)], lambda t: points[points <= t][-1]
    )
    wanted = oracle.loglikeobs(data, oracle.hazards(studies.TRUTH), [3], rule=rule)
    assert studies.model(data, grid=grid).loglikeobs(studies.TRUTH) == pytest.approx(wanted)


def test_times_on_a_grid_of_tenths_are_not_lost_to_rounding():
    data = studies.histories([(0.3, 1), (0.4, 2)], [(0.7, 1), (0.8, 1)])
    on, observed = (
        studies.model(data, transitions={"1->2": "t"}, death=None, grid=g)
        for g in (0.1, "observed")
    )
    assert on.loglike([0, 3]) == pytest.approx(observed.loglike([0, 3]))


def test_the_continuous_grid_agrees_with_an_ode_solver_at_the_optimum():
    data = studies.illness(60)
    results = studies.model(data, grid="continuous").fit()
    wanted = oracle.loglikeobs(data, oracle.hazards(results.params), [3], rule=oracle.continuous)
    assert results.llf == pytest.approx(wanted.sum(), abs=0.005)
    assert results.model.loglike(results.params) == pytest.approx(results.llf, abs=0.005)


def test_the_continuous_grid_refines_for_steep_hazards():
    data = studies.illness(30)
    params = {**studies.TRUTH, "1->2:gompertz(t)": 0.9, "2->1:Intercept": 1.5, "1->2:Intercept": -3}
    model = studies.model(data, grid="continuous")
    wanted = oracle.loglikeobs(data, oracle.hazards(params), [3], rule=oracle.continuous).sum()
    assert model._problem.likelihood_at(model._read(params))[0] is not model._problem.coarsest
    assert model.loglike(params) == pytest.approx(wanted, abs=0.005)


@pytest.mark.parametrize("shape", [0.3, 0.7, 2.5])
def test_weibull_from_time_zero(shape):
    params = weibull_params(shape)
    data = simulate(WEIBULL, params, visits=[0, 1, 2, 3], n=1500, death=3, time="t")
    few = data[data["id"] <= 15]
    wanted = oracle.loglikeobs(few, oracle.hazards(params), [3], rule=oracle.continuous).sum()
    assert studies.model(few, transitions=WEIBULL, grid="continuous").loglike(
        params
    ) == pytest.approx(wanted, abs=0.005)
    results = studies.model(data, transitions=WEIBULL, grid="continuous").fit()
    found = results.baseline_params().loc[("1->2", "shape")]
    assert abs(found["estimate"] - shape) < 3 * found["se"]


def test_weibull_in_time_since_entry():
    params = weibull_params(0.6)
    data = simulate(WEIBULL, params, visits=[0, 1, 2], n=50, death=3, time="t")
    later = data.assign(entry=50.0 + data["id"], t=data["t"] + 50 + data["id"])
    formulas = {move: text.replace("(t)", "(t - entry)") for move, text in WEIBULL.items()}
    plain = studies.model(data, transitions=WEIBULL, grid="continuous")
    values = pd.Series(params)[plain.exog_names].to_numpy()
    shifted = studies.model(later, transitions=formulas, grid="continuous")
    assert shifted.loglike(values) == pytest.approx(plain.loglike(values), abs=0.005)


@pytest.mark.parametrize(("shift", "grid"), [(0, "observed"), (0, 0.5), (-1, "continuous")])
def test_weibull_at_or_before_zero_gives_the_remedies(shift, grid):
    data = studies.histories([(shift, 1), (1, 2), (2, 3)], [(1, 1), (3, 1)])
    with pytest.raises(DataError, match=r"(?s)subject 0, row 0.*shift") as caught:
        studies.model(data, transitions=WEIBULL, grid=grid)
    assert ('grid="continuous"' in str(caught.value)) == (grid != "continuous")


@pytest.mark.parametrize("grid", ["observed", 0.7, "continuous"])
@pytest.mark.parametrize("clock", ["t", "t + x"])
def test_piecewise_cuts_at_its_knots_under_every_grid(grid, clock):
    data, term = studies.illness(40), f"piecewise({clock}, knots=[3, 5.5])"
    model = studies.model(data, transitions=studies.MOVES, covariates=term, grid=grid)
    params = np.random.default_rng(0).normal(-0.6, 0.5, 12)
    wanted = []
    for _, own in data.groupby("id"):
        knots = np.array([3, 5.5]) - (own["x"].iloc[0] if "x" in clock else 0)

        def q(t, row, knots=knots):
            logs = params.reshape(4, 3) @ [1, knots[0] <= t < knots[1], t >= knots[1]]
            return oracle.generator(dict(zip(studies.MOVES, np.exp(logs), strict=True)), 3)

        rule = oracle.held(lambda a, b, knots=knots: knots[(knots > a) & (knots < b)])
        wanted += list(oracle.loglikeobs(own, q, [3], rule=rule))
    assert model.loglikeobs(params) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("grid", ["observed", 2.0, "continuous"])
def test_a_death_or_a_visit_at_a_knot(grid):
    data = studies.histories([(0, 1), (5, 2)], [(0, 1), (5, 1), (7, 2)])
    model = studies.model(data, transitions={"1->2": "piecewise(t, [5])"}, death=2, grid=grid)
    assert model.loglikeobs(np.log([0.1, 3])) == pytest.approx(
        [np.log(0.1) - 0.5, np.log(0.3) - 1.1]
    )


def test_a_threshold_in_time_is_integrated_exactly(data):
    fits = [
        studies.model(data, transitions={**studies.FORMULAS, "2->1": term}, grid="continuous").fit()
        for term in ("I(t >= 4)", "piecewise(t, [4])")
    ]
    studies.same_fit(*fits)


def test_effects_that_vary_with_time():
    data = studies.illness(30)
    params = {**studies.TRUTH, "1->2:sex:gompertz(t)": -0.2}
    formulas = {**studies.FORMULAS, "1->2": "gompertz(t) + x + sex + sex:gompertz(t)"}
    wanted = oracle.loglikeobs(data, oracle.hazards(params), [3], rule=oracle.continuous).sum()
    assert studies.model(data, transitions=formulas, grid="continuous").loglike(
        params
    ) == pytest.approx(wanted, abs=0.005)


def test_a_second_time_scale_equals_fitting_on_it(data):
    data = data.assign(age0=data["id"] % 7 + 50.0)
    on_age = data.assign(t=data["t"] + data["age0"])
    constant = dict.fromkeys(studies.MOVES, "1")
    fits = [
        studies.model(
            table, transitions={**constant, "1->2": f"pspline({clock}, k=6)"}, grid=grid
        ).fit(smoothing=2)
        for grid in ("observed", "continuous")
        for table, clock in ((data, "age0 + t"), (on_age, "t"))
    ]
    studies.same_fit(*fits[:2])
    assert fits[2].llf == pytest.approx(fits[3].llf, abs=0.005)


def test_a_coarse_grid_is_pointed_out(fitted):
    steep = {**studies.TRUTH, "1->2:gompertz(t)": 0.3, "1->2:Intercept": -3}
    data = simulate(
        studies.FORMULAS,
        steep,
        visits=[0, 3, 6, 9],
        exog=studies.illness()[["x", "sex"]],
        death=3,
        time="t",
    )
    assert 'grid="continuous"' in str(studies.model(data).fit().summary())
    for fine in ({"grid": "continuous"}, {"grid": 0.05}, {"transitions": studies.MOVES}):
        assert "coarse" not in str(studies.model(data, **fine).fit().summary())


def dated(data):
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(data["id"] * 11, unit="D")
    return data.assign(born=born, t=born + pd.to_timedelta(data["t"] * 365.25, unit="D"))


@pytest.mark.parametrize(
    "retype",
    [
        lambda column: column,
        lambda column: column.astype(object),
        lambda column: column.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        lambda column: column.dt.floor("us").astype("timestamp[us][pyarrow]"),
    ],
)
def test_a_birth_date_gives_age(data, fitted, retype):
    table = dated(data)
    table = table.assign(t=retype(table["t"]), born=retype(table["born"]))
    studies.same_fit(studies.model(table, time_unit="years", time_origin="born").fit(), fitted)


def test_other_origins_and_units(data):
    table = dated(data)
    since_first = data.assign(t=12 * (data["t"] - data.groupby("id")["t"].transform("min")))
    studies.same_fit(
        studies.model(table, time_unit="months", time_origin="first").fit(),
        studies.model(since_first).fit(),
    )
    days = studies.model(data.assign(t=data["t"] * 365.25)).fit()
    durations = table.assign(t=table["t"] - table["born"])
    studies.same_fit(studies.model(durations, time_unit="days").fit(), days)
    calendar = durations.assign(t=durations["t"] + pd.Timestamp("2000-02-03"))
    studies.same_fit(
        studies.model(calendar, time_unit="days", time_origin="2000-02-03").fit(), days
    )


def test_dates_need_their_keywords(data):
    with pytest.raises(DataError, match=r'time_unit="years", time_origin='):
        studies.model(dated(data), time_unit="years")
    with pytest.raises(SpecificationError, match="holds numbers"):
        studies.model(data, time_unit="years")
    with pytest.raises(SpecificationError, match="time_origin"):
        studies.model(dated(data), time_unit="years", time_origin="01/02/2003")
