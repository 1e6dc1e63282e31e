"""What a fit with the stay clock says, and what it refuses: each remedy is followed."""

import io

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import InvalidTestWarning

from statsmodels_msm import (
    DataError,
    DataWarning,
    IdentificationWarning,
    MultiStateMarkovResults,
    SpecificationError,
    graphics,
    pool,
    reshape,
)
from statsmodels_msm.specification.expressions import read_expression
from statsmodels_msm.specification.stay import ENTERED, on_model_time, on_stay_clock
from tests.cluster.fits import assert_same_fit, both, said
from tests.stays import exact
from tests.stays.exact import histories, model

CONSTANT = dict.fromkeys(exact.FORMULAS, "1")
DATA = histories()
LATE = histories(late=True)
TIE = pd.DataFrame({"id": 999, "t": [0, 1, 1], "state": [1, 2, 3], "x": 0.0, "spent": 0.0})
ONE_WAY = DATA[
    DATA.groupby("id")["state"].transform(lambda s: s.iloc[0] == 1 and (s.diff() != -1).all())
]


def first(name):
    return {"stay": {"name": "u", "first": name}}


def death(term):
    return {"transitions": {"2->3": term}}


REFUSALS = {
    "already a column": (
        {"data": DATA.assign(u=0)},
        {"stay": {"name": "u_", "first": "u"}, "transitions": CONSTANT | {"2->3": "u_"}},
    ),
    "names a new variable": ({"stay": True}, {"stay": "u"}),
    "Unknown key 'frist'": ({"stay": {"name": "u", "frist": "spent"}}, first("spent")),
    "Unknown column 'spend'": (first("spend"), first("spent")),
    "zero or more": ({"data": DATA.assign(spent=-1)}, {"data": DATA.assign(spent=0)}),
    "must not be missing": ({"data": DATA.assign(spent=np.nan)}, {"missing": "drop"}),
    "is a length of time": ({"data": DATA.assign(spent=pd.Timestamp(0))}, {"data": DATA}),
    "collinear.*2->3:I.t - u": (death("t + u + I(t - u)"), death("t + u")),
    "collinear.*pspline": (
        death("pspline(t) + pspline(u) + I(t - u)"),
        death("pspline(t) + pspline(u)"),
    ),
    "collinear.*1->3:weibull.t": (
        {"data": ONE_WAY, "transitions": {"1->3": "weibull(t) + weibull(u)"}},
        {"transitions": {"1->3": "weibull(t)"}},
    ),
    'on entry, where u = 0: use grid="continuous"': ({"grid": "observed"}, {"grid": "continuous"}),
    "A stay of length 0": (
        {"data": pd.concat([DATA, TIE])},
        {"data": pd.concat([DATA, TIE.assign(t=[0, 1, 1.001])])},
    ),
    r"as in weibull\(t - u \+ 1\)": (death("weibull(t - u)"), death("weibull(t - u + 1)")),
    "Keep one of them": ({"phases": {2: 2}}, {"transitions": {"2->1": "1", "2->3": "1"}}),
    r"piecewise\(u, knots": (death("C(np.floor(50 * u))"), death("piecewise(u, knots=[1])")),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_refusal_and_its_remedy(message):
    wrong, remedy = REFUSALS[message]
    with pytest.raises((DataError, SpecificationError), match=message):
        model(**wrong)
    model(**wrong | remedy)


def test_a_stay_of_no_length_is_kept_if_its_hazard_is_finite():
    moves = CONSTANT | {"2->3": "u", "1->2": "weibull(u)"}
    with_tie, without = (model(data, moves) for data in (pd.concat([DATA, TIE]), DATA))
    params = dict.fromkeys(without.exog_names, 0.0) | {"2->3:Intercept": 0.3, "2->3:u": 1.0}
    assert with_tie.loglikeobs(params)[-1] == pytest.approx(0.3 - 2)


def test_first_rows_are_said_to_be_entries_and_doubted_at_different_times():
    assert "first row is taken as the entry" in " ".join(
        str(model(stay="u").fit().summary()).split()
    )
    with pytest.warns(DataWarning, match="at a later 't' than others.*make it 0"):
        doubted = model(LATE, stay="u")
    params = exact.true_params()
    assert model(LATE.assign(spent=0)).loglike(params) == doubted.loglike(params)
    well = LATE[LATE.groupby("id")["state"].transform("first") == 1]
    model(well, {"1->2": "x"}, stay="u")  # nobody starts where the clock is used


def test_a_gap_is_doubted_until_the_time_spent_is_given():
    rows = exact.intervals(DATA).assign(spent=lambda d: d["t"] - d["entry"])
    rows = rows[rows.index % 6 > 0].astype({"to": int})
    names = {"subject": "id", "start": "t", "stop": "end", "from_": "state", "to": "to"}
    table, _ = said(lambda: reshape.from_episodes(rows, **names).rename(columns={"time": "t"}))
    assert any("after a gap" in one for one in said(lambda: model(table, stay="u"))[1])
    true = exact.weibull_loglike(rows).sum()
    assert model(table).loglike(exact.true_params()) == pytest.approx(true, abs=1e-4)


def test_the_row_after_a_dropped_first_one_is_not_an_entry():
    rows = {"id": [1, 1, 1, 2, 2], "t": [0, 1, 3, 0, 2], "state": [None, 2, 3, 2, 3], "x": 0.0}
    moves = {"2->3": "u"}
    from_formula = type(model()).from_formula
    found = from_formula(
        "state ~ t", pd.DataFrame(rows), subject="id", transitions=moves, death=3, stay="u",
        grid="continuous", missing="drop",
    )  # fmt: skip
    assert list(found.subjects) == [2]
    assert found.data_report["intervals dropped for a missing value"] == 1


@pytest.mark.parametrize(
    ("text", "in_time", "in_stay"),
    [
        ("weibull(u)", "weibull(t - e)", "weibull(u)"),
        ("I(x - u + t)", "I(x + e)", "I(x + e)"),
        ("I(u - t)", "I(-e)", "I(-e)"),
        ("I(x - u)", "I(x - (t - e))", "I(x - u)"),
        ("tensor(t, 2 * u)", "tensor(t, 2 * (t - e))", "tensor(e + u, 2 * u)"),
    ],
)
def test_code_on_each_clock(text, in_time, in_stay):
    def spelt(expression):
        code = expression.code
        for name in expression.columns:
            code = code.replace(expression.variable(name), "e" if name == ENTERED else name)
        return code

    learnt = on_model_time(read_expression(text, ["t", "u", "x"], {}), "t", "u")
    assert (spelt(learnt), spelt(on_stay_clock(learnt, "t", "u"))) == (in_time, in_stay)


def test_likelihood_ratios_against_markov_models():
    full = model().fit()
    markov = model(transitions=CONSTANT | {"1->2": "x", "2->3": "x"}).fit()
    statistic, pvalue, df = full.compare_lr_test(markov)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - markov.llf)), 3)
    assert pvalue < 1e-6
    forward = model(transitions=CONSTANT | {"2->3": "weibull(t)"}).fit()
    assert "not nested" in said(lambda: full.compare_lr_test(forward))[1][0]


def test_a_state_entered_at_zero_has_one_clock():
    moves = {"2->1": "1", "1->2": "weibull(t)", "2->3": "1"}
    forward = said(model(ONE_WAY, moves).fit)[0]
    reset = said(model(ONE_WAY, moves | {"1->2": "weibull(u)", "2->3": "bs(u, df=3)"}).fit)[0]
    assert reset.params["1->2:weibull(u)"] == pytest.approx(forward.params["1->2:weibull(t)"], 1e-4)
    assert not said(lambda: reset.compare_lr_test(forward))[1]


def test_a_smooth_is_centred_tested_and_drawn_on_its_own_stays():
    data = histories(400)
    results = model(data, {"2->3": "pspline(u, k=6, knots='quantile')"}).fit(smoothing="reml")
    ill = exact.intervals(data).query("state == 2")
    (basis,) = results._spec.smooth_bases
    assert basis.ranges[0] == (0, (ill["end"] - ill["entry"]).max())
    quantiles = (ill["end"] - ill["entry"]).quantile([1 / 3, 2 / 3])
    np.testing.assert_allclose(basis.knots, quantiles, rtol=0.02)
    middles = ((ill["t"] + ill["end"]) / 2 - ill["entry"]).to_numpy()
    assert results.params.filter(like="pspline") @ basis(middles).mean(axis=1) == pytest.approx(0)
    assert results.wald_test_terms(scalar=True).table["pvalue"].filter(like="pspline").item() < 0.01
    assert graphics.plot_smooth(results).axes[0].get_xlabel().startswith("u")


def test_an_empty_piece_of_the_clock_is_named():
    last = exact.intervals(DATA).query("state == 2 and to == 3").eval("end - entry").max()
    results = said(model(**death(f"piecewise(u, knots=[{last + 0.01:.2f}])")).fit)[0]
    assert f"u {round(last + 0.01, 2)} up" in results.diagnose()["evidence"].item()


@pytest.mark.parametrize("term", ["gompertz(u)", "pspline(u, k=5)"])
def test_a_grid_that_holds_the_clock_at_zero_is_blamed(term):
    moves = DATA[DATA["state"].ne(DATA["state"].shift()) | DATA["id"].ne(DATA["id"].shift(-1))]
    moves = pd.concat([DATA.drop_duplicates("id"), moves]).drop_duplicates().sort_index()
    held = model(moves.assign(spent=0), CONSTANT | {"2->3": term}, grid="observed")
    with pytest.warns(IdentificationWarning, match='grid="continuous"'):
        results = held.fit(smoothing=5 if "spline" in term else None)
    assert results.diagnose()["advice"].str.contains("start at u = 0").all()


def test_pooling_doubts_fits_whose_clocks_start_differently():
    with pytest.warns(InvalidTestWarning, match="differ in `stay`"):
        pool([model().fit(), model(stay="u").fit()])


def test_a_prior_leaves_the_baseline_alone():
    fit = model(transitions={"2->1": "u + I(t - u)"}).fit(prior=1)
    assert set(fit.params.index[fit._fit.prior.params]) == {"1->2:x", "2->3:x", "2->1:I(t - u)"}


def test_pooling_saving_and_new_subjects():
    moves = {"2->3": "pspline(u, k=5) + I(t - u) + x", "2->1": "u"}
    fits = [model(LATE.assign(x=LATE["x"] + shift), moves).fit(smoothing=5) for shift in (0, 0.1)]
    ratios = pool(fits).hazard_ratios()["hazard_ratio"]
    np.testing.assert_allclose(ratios, fits[0].hazard_ratios()["hazard_ratio"], rtol=1e-3)
    results = fits[0]
    assert results.baseline_params().loc["2->1", "baseline"].eq("gompertz").all()
    for bare in (False, True):
        results.save(file := io.BytesIO(), remove_data=bare)
        opened = MultiStateMarkovResults.load(io.BytesIO(file.getvalue()))
        assert str(opened.summary()) == str(results.summary())
        assert opened.loglike_new(LATE).sum() == pytest.approx(results.llf, abs=0.01)


@pytest.mark.parametrize("term", ["center(u) + I(t - u)", "bs(u, df=4)", "tensor(t, u, k=4)"])
def test_a_table_in_parts(term):
    options = {"smoothing": 10} if "tensor" in term else {}
    assert_same_fit(
        *both(lambda data: model(data, {"2->3": term}, stay="u"), LATE, **options), 0.01
    )
