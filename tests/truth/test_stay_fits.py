"""The likelihood with a stay clock on exact times, against closed forms and SciPy's integrals."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import interpolate

from statsmodels_msm import MultiStateMarkov
from tests.stays import exact

TRUE = exact.true_params()
OTHERS = {name: value for name, value in TRUE.items() if not name.startswith("2->3")}
LATE = exact.histories(40, late=True)
ROWS = exact.intervals(LATE)
ILL = ROWS[ROWS["state"] == 2]


def early(u):
    return np.where(u < 0.3, 1.0, np.exp(-u))


def at_random(model):
    """Return the true parameters of the other moves, and any for 2->3."""
    own = [name for name in model.exog_names if name.startswith("2->3")]
    values = np.random.default_rng(1).uniform(-0.4, 0.4, len(own))
    return OTHERS | dict(zip(own, values, strict=True)), values


def b_splines(low, high, k):
    knots = low + (high - low) / (k - 3) * np.arange(-3, k + 1)
    return interpolate.BSpline(knots, np.eye(k), 3)


IN_STAY = b_splines((ILL["t"] - ILL["entry"]).min(), (ILL["end"] - ILL["entry"]).max(), 4)
IN_TIME = b_splines(ILL["t"].min(), ILL["end"].max(), 4)
TERMS = {
    "gompertz(u) + I(t - u)": lambda t, u, row: [u, t - u],
    "u + weibull(t)": lambda t, u, row: [u, np.log(t)],
    "weibull(u) + gompertz(t)": lambda t, u, row: [np.log(u), t],
    "I(x + t - u) + u:x": lambda t, u, row: [row.x + t - u, u * row.x],
    "piecewise(u, knots=[0.3]) + I(t > 3)": lambda t, u, row: [u > 0.3, t > 3],
    "early(u) + np.sqrt(u / t)": lambda t, u, row: [early(u), np.sqrt(u / t)],
    "np.minimum(u, centre / 5)": lambda t, u, row: [min(u, row.centre / 5)],
    "pspline(u, k=4)": lambda t, u, row: IN_STAY(u),
    "tensor(t, u, k=4)": lambda t, u, row: np.outer(IN_TIME(t), IN_STAY(u)).ravel(),
    "u + random(centre, by=u)": lambda t, u, row: [u, *(u * (row.centre == np.arange(6)))],
}


@pytest.mark.parametrize("term", TERMS)
def test_every_kind_of_term(term):
    model = MultiStateMarkov.from_formula(  # here, so that it finds early()
        "state ~ t",
        LATE,
        subject="id",
        transitions=exact.FORMULAS | {"2->3": term},
        stay={"name": "u", "first": "spent"},
        observation="exact",
        grid="continuous",
    )
    params, own = at_random(model)

    def log_hazard(*at):
        return own[0] + np.array(TERMS[term](*at), float) @ own[1:]

    true = exact.weibull_loglike(ROWS, [(2, 3)]).sum()
    true += exact.death_loglike(ROWS, log_hazard, [0.3, 3])
    assert model.loglike(params) == pytest.approx(true, abs=3e-3)


def test_a_term_in_time_alone_beside_other_states_stays():
    """Censoring codes make chains, whose blocks mix the states."""
    repeats = LATE["id"].duplicated() & (LATE["state"].diff() == 0)
    coded = LATE.assign(state=LATE["state"].mask(repeats, 99))
    model = exact.model(coded, {"2->3": "weibull(t)"}, censored=99)
    params, own = at_random(model)
    true = exact.weibull_loglike(ROWS, [(2, 3)]).sum()
    true += exact.death_loglike(ROWS, lambda t, u, row: own[0] + own[1] * np.log(t))
    assert model.loglike(params) == pytest.approx(true, abs=3e-3)


def test_patsys_transforms_learn_from_their_own_states_stays():
    """Stays in state 1 are longer than any that bs() covers."""
    model = exact.model(LATE, {"2->3": "bs(u, df=4)"})
    params, own = at_random(model)
    ends = ILL["end"] - ILL["entry"]
    assert (ROWS["end"] - ROWS["entry"]).max() > ends.max()
    grid = np.linspace(0, ends.max(), 50)
    columns = patsy.bs(grid, knots=[ends.median()])
    curve = interpolate.make_lsq_spline(
        grid, own[0] + columns @ own[1:], np.r_[[0] * 4, ends.median(), [ends.max()] * 4]
    )
    true = exact.weibull_loglike(ROWS, [(2, 3)]).sum()
    true += exact.death_loglike(ROWS, lambda t, u, row: curve(u))
    assert model.loglike(params) == pytest.approx(true, abs=3e-3)


@pytest.mark.parametrize("grid", ["observed", 0.5, np.arange(0, 9, 0.5)], ids=type)
def test_a_held_hazard_is_never_from_before_entry(grid):
    constant = dict.fromkeys(exact.FORMULAS, "1")
    model = exact.model(LATE, constant | {"2->3": "u + t"}, grid=grid)
    params = dict.fromkeys(model.exog_names, 0.0) | {"2->3:u": -0.7, "2->3:t": 0.2}
    true = -(ROWS["end"] - ROWS["t"]) @ (3 - ROWS["state"])
    for row in ILL.itertuples():
        held = np.array([row.t])
        if not isinstance(grid, str):
            held = np.maximum(np.arange(row.t // 0.5 * 0.5, row.end, 0.5), row.entry)
        logs = -0.7 * (held - row.entry) + 0.2 * held
        true += (row.to == 3) * logs[-1] - np.exp(logs) @ np.diff([row.t, *held[1:], row.end])
    assert model.loglike(params) == pytest.approx(true, abs=1e-8)


def untidy_tables():
    """Yield a table, its options, and each interval's weight in the likelihood."""
    data = exact.histories(late=True)
    rows = exact.intervals(data)
    each = np.ones(len(rows))
    repeats = data["id"].duplicated() & (data["state"].diff() == 0)
    yield "plain", data, {}, each
    yield "shuffled", pd.concat([data, data[::7]]).sample(frac=1, random_state=0), {}, each
    yield "codes", data.assign(state=data["state"].mask(repeats, 99)), {"censored": 99}, each
    yield "weights", data.assign(w=data["id"] % 3), {"weights": "w"}, rows["id"] % 3
    yield "far from zero", data.assign(t=data["t"] + 2000), {}, each
    lost = data.index % 5 == 0
    drop = {"missing": "drop"}
    yield "covariate", data.assign(x=data["x"].mask(lost)), drop, rows.index % 5 > 0
    unknown = data.assign(spent=data["spent"].mask(data["id"] % 4 == 0))
    first_stay = rows["entry"] == rows.groupby("id")["entry"].transform("first")
    yield "first", unknown, drop, ~(first_stay & (rows["id"] % 4 == 0))
    days = {name: pd.to_timedelta(365.25 * data[name], "D") for name in ("t", "spent")}
    dated = data.assign(t=pd.Timestamp("2001-01-01") + days["t"], spent=days["spent"])
    yield "dates", dated, {"time_unit": "years", "time_origin": "2001-01-01"}, each


@pytest.mark.filterwarnings("ignore:The rows of most subjects")
@pytest.mark.parametrize("case", list(untidy_tables()), ids=lambda case: case[0])
def test_only_a_move_resets_the_clock(case):
    _, table, options, weights = case
    true = exact.weibull_loglike(exact.intervals(exact.histories(late=True))) @ weights
    assert exact.model(table, **options).loglike(TRUE) == pytest.approx(true, abs=1e-4)


def test_a_steep_hazard_keeps_its_digits_far_from_time_zero():
    data = pd.DataFrame({"id": [1, 1, 1, 2, 2], "state": [2, 99, 3, 2, 1], "spent": 0.0})
    data = data.assign(t=2000 + np.array([0, 1, 2, 0, 4]))
    moves = dict.fromkeys(exact.FORMULAS, "1") | {"2->3": "weibull(u)"}
    model = exact.model(data, moves, censored=99)
    params = dict.fromkeys(model.exog_names, 0.0) | {"2->3:weibull(u)": -0.9}
    true = -6 - 0.9 * np.log(2) - (2**0.1 + 4**0.1) / 0.1
    assert model.loglike(params) == pytest.approx(true, abs=1e-4)


def test_estimates_find_the_truth():
    results = exact.model(exact.histories(1500, seed=1, late=True)).fit(cov_type="oim")
    assert ((results.params - pd.Series(TRUE)) / results.bse).abs().max() < 3
    baselines = results.baseline_params()
    for (source, target), (rate, shape, _) in exact.WEIBULLS.items():
        own = baselines.loc[f"{source}->{target}"]
        assert ((own["estimate"] - [rate, shape][: len(own)]) / own["se"]).abs().max() < 3
    assert list(results.hazard_ratios().index) == ["1->2:x", "2->3:x"]
