"""Graphs, formulas, sharing and constraints, and the traps in patsy."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy import interpolate, optimize

from statsmodels_msm import MultiStateMarkov, SpecificationError
from tests import oracle, studies

ALLOWED = np.array([[-9, 0.2, 0.1], [0.3, 0, 1], [0, 0, 0]])
CONSTANT = dict.fromkeys(studies.MOVES, "1")


@pytest.mark.parametrize(
    "transitions",
    [
        ["1 <-> 2", "1->3", (2, 3)],
        {(1, 2): "1", (2, 1): "1", "1->3": "1", (2.0, 3.0): "1"},
        ALLOWED,
        ALLOWED.tolist(),
        pd.DataFrame(ALLOWED, [1, 2, 3], [1, 2, 3])[[3, 1, 2]],
    ],
)
def test_ways_to_give_the_graph(transitions):
    model = studies.model(transitions=transitions)
    assert sorted(model.transitions) == sorted(studies.MOVES)
    assert model.states == [1, 2, 3]


@pytest.mark.parametrize(
    "formula",
    [
        "x * site",
        "0 + site + C(sex):x",
        "C(site, Treatment('west')) + np.exp(x / 3)",
        "C(site, Sum) * C(sex, Helmert)",
        "site:bs(x, df=3)",
        "standardize(center(x) ** 2) + I(x > 0)",
        "cr(x, df=3, constraints='center')",
    ],
)
def test_columns_and_names_are_patsys(data, formula):
    model = studies.model(data, transitions={**CONSTANT, "1->2": formula})
    wanted = patsy.dmatrix(formula, data.astype({"site": object}), return_type="dataframe")
    assert model.exog_names[: wanted.shape[1]] == [f"1->2:{name}" for name in wanted]
    params = np.random.default_rng(0).normal(-0.3, 0.2, model.nparams)
    few = data.assign(eta=wanted @ params[:-3]).query("id <= 20")
    rates = {
        "1->2:eta": 1,
        **{f"{m}:Intercept": b for m, b in zip(studies.MOVES[1:], params[-3:], strict=True)},
    }
    assert model.loglikeobs(params)[:20] == pytest.approx(
        oracle.loglikeobs(few, oracle.hazards(rates), [3])
    )


@pytest.mark.parametrize(("column", "k", "degree"), [("t", 10, 3), ("x", 6, 2)])
def test_a_spline_spans_its_data_in_equal_segments(data, column, k, degree):
    formula = f"0 + pspline({column}, k={k}, degree={degree})"
    model = studies.model(data, transitions={**CONSTANT, "1->2": formula})
    low, high = data[column].min(), data[column].max()
    knots = low + (high - low) / (k - degree) * np.arange(-degree, k + 1)
    params = np.random.default_rng(0).normal(-1, 0.3, k + 3)
    few = data.assign(eta=interpolate.BSpline(knots, params[:k], degree)(data[column])).query(
        "id <= 20"
    )
    rates = {
        "1->2:eta": 1,
        **{f"{m}:Intercept": b for m, b in zip(studies.MOVES[1:], params[k:], strict=True)},
    }
    assert model.loglikeobs(params)[:20] == pytest.approx(
        oracle.loglikeobs(few, oracle.hazards(rates), [3])
    )
    assert model.k_free == k + 3


@pytest.mark.parametrize(
    ("formula", "straight", "smooths"),
    [
        ("pspline(t, k=6)", "t", 1),
        ("pspline(t, k=6) + pspline(x, k=5)", "t + x", 2),
        ("pspline(t, k=6) + pspline(t, k=6, by=sex)", "t * sex", 2),
        ("sex + pspline(t, k=6) + pspline(t, k=6, by=sex)", "t * sex", 2),
        ("pspline(t, k=6, by=site)", "t * site", 3),
        ("site + pspline(t, k=6, by=site)", "t * site", 3),
        ("pspline(t, k=6) + pspline(t, k=6, by=C(sex))", "t * sex", 2),
        ("pspline(t, k=6, order=3)", "t + I(t**2)", 1),
    ],
)
def test_a_stiff_spline_is_its_polynomial(formula, straight, smooths):
    curved = studies.model(transitions={**CONSTANT, "1->2": formula}).fit(smoothing=1e9)
    plain = studies.model(transitions={**CONSTANT, "1->2": straight}).fit()
    assert len(curved.smoothing) == smooths
    assert (curved.llf, curved.edf) == pytest.approx((plain.llf, plain.edf), abs=1e-4)


def test_sharing_and_constraints_find_the_restricted_optimum():
    model = studies.model(
        transitions=studies.MOVES,
        covariates="site + x",
        shared={"site": [["1->2", "2->1"], [(1, 3), (2, 3)]], "1": ["1->3", "2->3"]},
        constraints=["1->2:x = -2->1:x", "2->3:x = 0.25", "1->3:x + 2 * 1->3:site[T.west] = 0.1"],
    )
    results = model.fit()

    def full(free):
        a, b, c, south, west, x, south3, west3 = free
        return [
            a,
            south,
            west,
            x,
            b,
            south,
            west,
            -x,
            c,
            south3,
            west3,
            0.1 - 2 * west3,
            c,
            south3,
            west3,
            0.25,
        ]

    best = optimize.minimize(lambda free: -model.loglike(full(free)), np.full(8, -0.5))
    assert model.k_free == 8
    assert list(results.params) == pytest.approx(full(best.x), abs=1e-4)
    assert results.params["2->3:x"] == 0.25
    assert results.params["1->2:x"] == -results.params["2->1:x"]


def test_a_shared_spline_is_penalised_once():
    formulas = {**CONSTANT, "1->3": "pspline(t,k=7)", "2->3": "pspline(t, k = 7)"}
    model = studies.model(transitions=formulas, shared={"pspline(t, k=7)": ["1->3", "2->3"]})
    results = model.fit(smoothing={"2->3": 3})
    curve = results.params.filter(like="1->3:pspline").to_numpy()
    assert (model.k_free, len(results.smoothing)) == (10, 1)
    assert list(curve) == list(results.params.filter(like="2->3:pspline"))
    assert results.llf - results.llf_penalized == pytest.approx(
        1.5 * np.sum(np.diff(curve, 2) ** 2)
    )


def test_constraints_on_a_spline():
    formulas = {**CONSTANT, "1->2": "pspline(t, k=4)"}
    names = [f"1->2:pspline(t, k=4)[{j}]" for j in range(4)]
    tied = studies.model(transitions=formulas, constraints=f"{names[0]} = {names[1]}").fit(
        smoothing=1
    )
    assert tied.params[names[0]] == tied.params[names[1]]
    fixed = studies.model(transitions=formulas, constraints=[f"{name} = 1" for name in names])
    assert fixed.fit().llf == pytest.approx(studies.model(transitions=CONSTANT).fit().llf)


def test_a_fixed_coefficient_may_have_a_constant_column(data, fitted):
    fixed = [f"{move}:one = 0" for move in studies.MOVES]
    assert studies.model(
        data.assign(one=1), covariates="one", constraints=fixed
    ).fit().llf == pytest.approx(fitted.llf)


def from_here(data, formula, **variables):
    """Build a model in a frame that holds these variables."""
    given = {"subject": "id", "transitions": studies.MOVES, "covariates": formula}
    scope = {"build": MultiStateMarkov.from_formula, "data": data, "given": given}
    return eval("build('state ~ t', data, **given)", {**scope, **variables})


@pytest.mark.parametrize(
    "formula",
    [
        "I(x - x.mean())",
        "patsy.center(x)",
        "I(x * outside)",
        "pd.qcut(x, 3)",
        "pspline(x / x.std())",
        "x.cumsum()",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused(data, formula):
    with pytest.raises(SpecificationError, match="more than one row"):
        from_here(data, formula, patsy=patsy, pd=pd, outside=data["x"].to_numpy())


def test_an_outside_array_is_not_a_column(data):
    with pytest.raises(SpecificationError, match="Unknown column 'outside'"):
        from_here(data, "outside", outside=data["x"].to_numpy())


def test_our_terms_come_before_the_callers_names_and_numpy_after(data):
    class Other:
        exp = staticmethod(np.square)

    model = from_here(
        data, "gompertz(t) + np.exp(x) + C(sex)", gompertz=np.sin, np=Other, C=np.eye(2)
    )
    plain = from_here(data, "t + I(x**2) + C(sex)")
    assert model.loglike(np.full(16, -0.2)) == pytest.approx(plain.loglike(np.full(16, -0.2)))


def test_the_callers_values_are_frozen_and_reported(data):
    knots = [4]
    results = from_here(data, "piecewise(t, knots) + I(x - middle)", knots=knots, middle=2).fit()
    before = results.predict(1, 8, {"x": 1})
    knots[0] = 6
    pd.testing.assert_frame_equal(results.predict(1, 8, {"x": 1}), before)
    assert "middle = 2" in str(results.summary())


def test_bases_are_learnt_once(data):
    results = studies.model(transitions={**CONSTANT, "1->2": "center(x) + bs(t, df=3)"}).fit()
    together = results.predict(2, 4, data.head(30)).loc[29]
    assert results.predict(2, 4, data.iloc[[29]]).to_numpy() == pytest.approx(
        together.to_numpy(), abs=1e-6
    )
