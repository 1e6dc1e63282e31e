"""The checks and the bootstrap keep the stay clock."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

from statsmodels_msm import MultiStateMarkov, simulate
from statsmodels_msm._messages import withheld
from statsmodels_msm.checks.stays import expectations
from statsmodels_msm.checks.survival import _curves
from statsmodels_msm.exceptions import DataError, SpecificationError
from tests.stays.exact import WEIBULLS, histories, intervals, model

pytestmark = pytest.mark.filterwarnings("error")
ILLNESS = {"1->2": "1", "1->3": "1", "2->3": "weibull(u)"}
TRUTH = {
    "1->2:Intercept": -1,
    "1->3:Intercept": -2.5,
    "2->3:Intercept": -1,
    "2->3:weibull(u)": -0.5,
}


@cache
def exact():
    return model(histories(300, late=True)).fit()


@cache
def visits(n=300, power=-0.5):
    truth = TRUTH | {"2->3:weibull(u)": power}
    return simulate(ILLNESS, truth, visits=[0, 1, 2.5, 4], n=n, death=3, stay="u", time="t", rng=2)


def panel(data, transitions=ILLNESS, **options):
    plan = {"subject": "id", "death": 3, "stay": "u", "grid": "continuous"} | options
    return MultiStateMarkov.from_formula("state ~ t", data, transitions=transitions, **plan).fit()


def own_curve(results, lags):
    """Return the first subject's survival, as check_survival() draws it."""
    expected = expectations(results._spec, results._problem.panel, results.params.to_numpy())
    return _curves(expected, np.array([0]), np.array(lags, float))[0]


@pytest.mark.parametrize("rate", [0.5, 15, 2000])
def test_quick_round_trips_get_finer_steps_or_a_refusal(rate):
    moves = {"1->2": "weibull(u)", "2->1": "1", "2->3": "1"}
    values = {"1->2:Intercept": np.log(rate), "1->2:weibull(u)": 0}
    values |= {"2->1:Intercept": np.log(2 * rate), "2->3:Intercept": 0}
    data = pd.DataFrame({"id": 0, "t": [0, 0.3, 0.5, 0.9, 1, 2], "state": [1, 2, 1, 2, 1, 1]})
    data = pd.concat([data, data[:3].assign(id=1, state=[1, 2, 3])])
    held = [f"{name} = {value}" for name, value in values.items()][:-1]
    with withheld(Warning):
        results = panel(data, moves, observation="exact", constraints=held)
    dying = np.exp(results.params["2->3:Intercept"])
    rates = np.array([[-rate, rate], [2 * rate, -2 * rate - dying]])
    if rate > 100:
        with pytest.raises(SpecificationError, match="Use check_prevalence"):
            own_curve(results, [1, 2])
    else:
        true = [linalg.expm(rates * lag)[0].sum() for lag in (1, 2)]
        np.testing.assert_allclose(own_curve(results, [1, 2]), true, rtol=0.015)


@pytest.mark.parametrize("by", ["t", "u"])
def test_expected_moves_on_exact_times_are_integrated_hazards(by):
    results = exact()
    rows = intervals(histories(300, late=True))
    edge = 3 if by == "t" else 1
    table = results.check_moves(by, bins=[edge], nrep=0).summary_frame()
    table = table.set_index(["group", "from", "to"]).loc[f"up to {edge}"]
    last = edge + rows["entry"] * (by == "u")
    start, end = (rows[name].clip(upper=last) - rows["entry"] for name in ("t", "end"))
    for source, target in WEIBULLS:
        names = [f"{source}->{target}:{name}" for name in ("Intercept", "weibull(u)", "x")]
        level, power, effect = results.params.reindex(names, fill_value=0)
        risk = (end.clip(0) ** (power + 1) - start.clip(0) ** (power + 1)) / (power + 1)
        true = (np.exp(level + effect * rows["x"]) * risk)[rows["state"] == source].sum()
        assert table.loc[(source, target), "expected"] == pytest.approx(true, rel=0.01)
        moved = (rows["state"] == source) & (rows["to"] == target) & (rows["end"] <= last)
        assert table.loc[(source, target), "observed"] == pytest.approx(moved.sum())


def test_a_right_model_passes_on_exact_times():
    results = exact()
    for check in (results.check_survival([0.5, 1, 2]), results.check_occupancy()):
        assert check.summary_frame()["outside"].mean() < 0.2
    assert results.check_prevalence(nrep=9).pvalue > 0.1
    assert results.check_moves("u", nrep=4).pvalue >= 0.2
    markov = results.check_markov()
    assert markov.pvalue > 0.05
    assert "Semi-Markov assumption" in str(markov)


def test_expected_deaths_on_panel_data_integrate_over_the_onset():
    data = visits()
    results = panel(data)
    onset, healthy, level, power = results.params
    onset, healthy = np.exp([onset, healthy])

    def ill(low, high, time):
        """Return the chance of onset between two times, and of life until a third."""

        def path(e):
            spent = np.exp(level) * (time - e) ** (power + 1) / (power + 1)
            return onset * np.exp(-(onset + healthy) * (e - low) - spent)

        return integrate.quad(path, low, high)[0]

    true = np.zeros(2)
    rows = intervals(data)
    low = rows["t"].where(rows["state"] == 1).groupby(rows["id"]).transform("max")
    high = rows["t"].where(rows["state"] == 2).groupby(rows["id"]).transform("min")
    for row, window in zip(rows.itertuples(), zip(low, high, strict=True), strict=True):
        if row.state == 1:
            well = np.exp(-(onset + healthy) * (row.end - row.t))
            true[0] -= np.log(well + ill(row.t, row.end, row.end))
        else:
            true[1] -= np.log(ill(*window, row.end) / ill(*window, row.t))
    table = results.check_moves(bins=1, nrep=0).summary_frame()
    np.testing.assert_allclose(table.query("to == 3")["expected"], true, rtol=0.004)

    with pytest.raises(DataError, match="its entry must be dated"):
        results.check_moves("u")

    curve = own_curve(results, [1, 4])
    alive = [np.exp(-(onset + healthy) * time) + ill(0, time, time) for time in (1, 4)]
    np.testing.assert_allclose(curve, alive, atol=1e-3)


def test_a_right_model_passes_on_panel_data_with_censored_states():
    data = visits().copy()
    data.loc[(data.index % 4 == 0) & (data["t"] > 0) & (data["state"] < 3), "state"] = 99
    data = data[(data["id"] % 3 > 0) | (data["t"] <= 1)]
    results = panel(data, censored=99)
    assert results.check_survival().summary_frame()["outside"].mean() < 0.1
    assert results.check_prevalence(nrep=9).pvalue > 0.1
    check = results.check_moves(nrep=2)
    assert check.summary_frame()["residual"].abs().max() < 2.5
    assert check.pvalue is not None


def test_the_markov_check_points_to_the_clock_which_then_passes():
    data = visits(1500, -0.7)
    check = panel(data, dict.fromkeys(ILLNESS, "1"), stay=None).check_markov()
    assert check.pvalue < 0.05
    assert 'stay="u" with weibull(u) in 2->3' in " ".join(str(check).split())
    assert panel(visits()).check_markov().pvalue > 0.05


@pytest.mark.parametrize("kind", ["exact", "panel"])
def test_a_refit_and_an_influence_are_fits_to_other_subjects(kind):
    data = histories(300, late=True) if kind == "exact" else visits()
    fit = (lambda rows: model(rows).fit()) if kind == "exact" else panel
    results = fit(data)
    seed = np.random.default_rng(0).integers(2**63, size=2)[0]
    times = np.random.default_rng(seed).multinomial(300, np.full(300, 1 / 300))
    copies = times[pd.factorize(data["id"])[0]]
    again = data.loc[data.index.repeat(copies)]
    again["id"] = 100 * again["id"] + again.groupby(level=0).cumcount()
    refit = results.bootstrap(2).params.iloc[0]
    assert ((refit - fit(again.reset_index(drop=True)).params).abs() < 0.01 * results.bse).all()
    influence = results.check_influence().summary_frame()
    subject = influence["influence"].idxmax()
    change = (results.params - fit(data[data["id"] != subject]).params) / results.bse
    pd.testing.assert_series_equal(influence.loc[subject][1:], change, atol=0.12, check_names=False)
