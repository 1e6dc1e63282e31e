"""The formulas of lme4, mgcv, survival and flexsurv work as there, or get our spelling."""

import numpy as np
import pandas as pd
import pytest
from patsy import ModelDesc
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import DataError, MultiStateMarkov, SpecificationError, reshape
from statsmodels_msm.specification.limits import LIMITS
from statsmodels_msm.specification.parsing import parse_terms
from tests.storage.test_promises import reopened

MOVE = "alive->dead"


def centres(each=20):
    """Six centres, numbered alike, in each of six regions."""
    rng = np.random.default_rng(6)
    region, centre = np.indices((6, 6, each))[:2].reshape(2, -1) + 1
    x, z = rng.uniform(-1, 1, (2, len(region)))
    effect = rng.normal(0, 0.5, 7)[region] + rng.normal(0, 0.5, (7, 7))[region, centre]
    time = rng.exponential(5 * np.exp(-effect - 0.5 * x))
    wide = pd.DataFrame({"region": region, "centre": centre, "x": x, "z": z})
    return wide.assign(
        pair=10 * region + centre,
        tens=10 * region,
        old=x > 0,
        ill=z > 0,
        odd=region % 2,
        even=1 - centre % 2,
        **{"x.T": z, "x.abs": z},
        last=np.minimum(time, 8),
        died=1 * (time < 8),
    )


@pytest.fixture(scope="module")
def rows():
    return reshape.from_events(centres(), {"dead": ("last", "died")}, first="alive")


def model(rows, formula, **more):
    return MultiStateMarkov.from_formula(
        "state ~ time", rows, subject="id", observation="exact", transitions={MOVE: formula}, **more
    )


@pytest.fixture(scope="module")
def nested(rows):
    return model(rows, "x + random(region / centre)").fit()


@pytest.fixture(scope="module")
def by_column(rows):
    return model(rows, "x + random(region) + random(pair)").fit()


def test_nested_effects_are_those_of_a_column_of_pairs(nested, by_column):
    variances = nested.variance_components()
    assert list(variances.index) == [f"{MOVE}:random(region)", f"{MOVE}:random(region:centre)"]
    # mgcv's REML, for died ~ x + s(r, bs="re") + s(r, c, bs="re") + offset(log(last))
    np.testing.assert_allclose(variances["sd"], [0.4699, 0.4567], atol=1e-3)
    np.testing.assert_allclose(variances, by_column.variance_components(), rtol=1e-6)
    np.testing.assert_allclose(nested.params, by_column.params, atol=1e-7)
    np.testing.assert_allclose(nested.bse, by_column.bse, atol=1e-7)
    effect = nested.random_effects.loc[(f"{MOVE}:random(region:centre)", "2:5"), "estimate"]
    assert effect == pytest.approx(by_column.params[f"{MOVE}:random(pair)[25]"])
    assert nested.t_test(f"{MOVE}:random(region:centre)[2:5] = 0").effect == pytest.approx(effect)


@pytest.mark.parametrize("average", [False, True])
def test_pairs_in_predictions_and_files(nested, by_column, average):
    exog = pd.DataFrame(
        {"region": [2, 2, None], "centre": [5, None, 5], "pair": [25, None, None], "x": 0.3}
    )
    right = by_column.survival(0, 3, exog, draws=0, average=average).summary_frame()["estimate"]
    for results in (nested, reopened(nested), reopened(nested, remove_data=True)):
        found = results.survival(0, 3, exog, draws=0, average=average).summary_frame()
        np.testing.assert_allclose(found["estimate"], right, rtol=1e-6)


def test_new_and_typical_pairs_are_scored_as_levels_are(rows, nested, by_column):
    new = rows[rows["pair"].isin([11, 12, 23])].astype({"centre": float, "pair": float})
    new.loc[new["pair"] == 12, ["centre", "pair"]] = [9, 19]
    new.loc[new["pair"] == 23, ["centre", "pair"]] = np.nan
    np.testing.assert_allclose(nested.loglike_new(new), by_column.loglike_new(new), rtol=1e-6)


def test_a_pair_that_was_not_fitted(rows):
    results = model(rows[rows["pair"] != 25], "random(region:centre)").fit()
    with pytest.raises(DataError, match=r"no level '2:5'.*None"):
        results.survival(0, 1, {"region": 2, "centre": 5})


def test_a_condition_may_be_typical(rows):
    results = model(rows, "random(region:old)").fit()
    rates = results.intensities(0, {"region": 2, "old": None}, draws=0).matrix()
    assert rates.loc["alive", "dead"] == pytest.approx(np.exp(results.params.iloc[0]))


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("random(region : centre, by=x)", ["region:centre, by=x"]),
        ("random(by=x, group=region/old)", ["by=x, group=region", "by=x, group=region:old"]),
        ("random(region / centre / old)", ["region", "region:centre", "region:centre:old"]),
        ("random(region / (centre:old))", ["region", "region:centre:old"]),
        ("random(region) + random(region / old)", ["region", "region:old"]),
        ("random(region / old) - random(region)", ["region:old"]),
        ('random(C(region):Q("centre"))', ['C(region):Q("centre")']),
        ("random(tens / 10)", ["tens / 10"]),
        ("random(100 * region + centre)", ["100 * region + centre"]),
        ("random(I(region + centre))", ["I(region + centre)"]),
    ],
)
def test_the_terms_of_a_grouping(rows, formula, names):
    found = [name.rpartition("[")[0] for name in model(rows, formula).exog_names[1:]]
    assert list(dict.fromkeys(found)) == [f"{MOVE}:random({name})" for name in names]


def test_labels_with_colons_stay_apart(rows):
    first, second = (np.where(rows[name], "a", "a:a") for name in ("old", "ill"))
    assert model(rows.assign(u=first, v=second), "0 + random(u:v)").k_free == 4


def test_a_nest_is_shared_whole(rows):
    causes = rows.assign(state=rows["state"].mask((rows["state"] == "dead") & rows["ill"], "lost"))
    moves = [MOVE, "alive->lost"]
    shared = MultiStateMarkov.from_formula(
        "state ~ time",
        causes,
        subject="id",
        transitions=moves,
        covariates="random(region / centre)",
        shared={"random(region/centre)": moves},
    )
    assert shared.k_free == 2 + 6 + 36


def test_a_function_of_the_callers_named_random_still_divides(rows):
    def random(ratio):
        return ratio

    own = MultiStateMarkov.from_formula(
        "state ~ time", rows, subject="id", transitions={MOVE: "random(region / centre)"}
    )
    assert own.loglike([-1, 0.1]) == model_of_visits(rows, "I(region / centre)").loglike([-1, 0.1])


def model_of_visits(rows, formula):
    return MultiStateMarkov.from_formula(
        "state ~ time", rows, subject="id", transitions={MOVE: formula}
    )


def test_a_file_whose_group_was_divided_opens_as_it_was_fitted(rows):
    fitted = model(rows, "random(I(region / centre))")
    state = fitted.__getstate__()
    state["specification"]["design"]["factors"][0]["expression"].update(
        name="random(region / centre)", code="random(_c0 / _c1)"
    )
    opened = MultiStateMarkov.__new__(MultiStateMarkov)
    opened.__setstate__(state)
    np.testing.assert_allclose(opened.fit().params, fitted.fit().params)


# What is written in R, what the message offers, and that remedy for this table.
@pytest.mark.parametrize(
    ("habit", "offer", "remedy"),
    [
        ("(1 | region)", "random(centre)", "random(region)"),
        ("(1 | old)", "random(centre)", "random(old)"),
        ("(1 | region/centre)", "random(a / b)", "random(region / centre)"),
        ("(1 + x | region)", "random(g, by=x)", "random(region) + random(region, by=x)"),
        ("(x || region)", "random(g, by=x)", "random(region, by=x)"),
        ("random(~1 | region)", "random(centre)", "random(region)"),
        ("random(region + centre)", "random(a) + random(b)", "random(region) + random(centre)"),
        ("random(region * centre)", "random(a:b)", "random(region:centre)"),
        ("random(region / (centre + old))", "random(I(a + b))", "random(I(centre + old))"),
        ("x:random(region)", "by=z", "random(region, by=x)"),
        ("interaction(region, old)", "C(a):C(b)", "C(region):C(old)"),
        ("x %in% old", "a / b", "old / x"),
        ("te(x, z)", "tensor(x, z)", "tensor(x, z)"),
        ("te(x, z, k=5)", "x:z", "x:z"),
        ("ti(x, z)", "tensor(x, z)", 'te(cr(x, df=3), cr(z, df=3), constraints="center")'),
        ("s(x, z)", "tensor(x, z)", "tensor(x, z)"),
        ("pspline(x, z)", "by=z", "pspline(x, by=z)"),
        ("tensor(x, z, pair)", "two columns", "tensor(x, z, k=[4, 5])"),
        ('s(region, bs="re")', "random(g)", "random(region)"),
        ('s(x, bs="cc")', "period=", "pspline(x, period=2)"),
        ('s(x, old, bs="fs")', "by=C(g)", "pspline(x, by=C(old))"),
        ("pspline(x, df=4)", "k=", "pspline(x, k=6)"),
        ("strata(old)", "C(x) * gompertz(t)", "C(old) * gompertz(time)"),
        ("frailty.gaussian(region)", "frailty(id)", "frailty(region)"),
        ("cluster(region)", 'cov_type="cluster"', "1"),
        ("tt(x)", "x:gompertz(t)", "x + x:gompertz(time)"),
        ("ridge(x, z, theta=1)", "prior=", "x + z"),
        ("shape(x)", "x * gompertz(t)", "x * gompertz(time)"),
        ("Q(x)", "pspline(t, by=x)", "pspline(time) + pspline(time, by=x)"),
        ("(x + z)^2", "(a + b + c)**2", "(x + z)**2"),
        ("I(old^2)", "**", "I(x**2)"),
        ("I(x > 0 & ill)", "brackets", "I((x > 0) & ill)"),
        ("I(x > 0 & z < 0)", "brackets", "I((x > 0) & (z < 0))"),
        ("I(!old)", "~ for not", "I(~old)"),
        ("I(old && ill)", "& for and", "I(old & ill)"),
        ("I(old || ill)", "| for or", "I(old | ill)"),
        ("I(old & ill == 0)", "brackets", "I((old & ill) == 0)"),
        ("I(x > z & ill)", "brackets", "I(old & ill == 1)"),
        ("I(~region)", "(x == 0)", "I(region == 1)"),
        ("(odd | even)", "I(a | b)", "I(odd | old)"),
        ("`x`", "Q(", 'Q("x")'),
        ('random("region")', "without quotes", "random(region)"),
        ("x.T", 'Q("x.T")', 'Q("x.T")'),
        ('I(Q("z") * x.T.abs())', 'Q("x.T")', "x.abs()"),
        ("bs(x, knots=range(10**9))", "limit", "bs(x, knots=range(1))"),
        ("C(region, levels=range(10**9))", "limit", "C(region, levels=range(1, 7))"),
        ("piecewise(x, knots=np.arange(1e6))", "fewer `knots`", "piecewise(x, knots=[0])"),
        ("I(pair %% 2)", "% for a remainder", "I(pair % 2)"),
        ("scale(x, 50, 10)", "I((x - 50) / 10)", "scale(x, True, False)"),
        ("C(region, contr.sum)", "C(x, Sum)", "C(region, Sum)"),
        ("C(region, sum)", "C(x, Sum)", "C(region, Sum)"),
        ("piecewise(time, knots=2:4)", "square brackets", "piecewise(time, knots=[2, 3, 4])"),
        (".", "Name each column", "x + z"),
    ],
)
def test_a_habit_gets_a_spelling_that_works(rows, habit, offer, remedy):
    with pytest.raises(SpecificationError) as refusal:
        model(rows, habit)
    assert offer in str(refusal.value)
    model(rows, remedy, grid="continuous" if "grid=" in str(refusal.value) else "observed")


@pytest.mark.parametrize(
    ("doubtful", "offer"),
    [
        ("random(tens + centre)", r"random\(a:b\)"),
        ("random(region - centre)", r"merges 36 combinations into 11"),
        ("random(region:centre) + random(centre:region)", "Keep one"),
        ("random(region:centre, by=x) + random(pair, by=x)", "Keep one"),
        ("I(old + ill)", r"I\(1 \* a \+ 1 \* b\)"),
    ],
)
def test_what_may_be_meant_is_fitted_with_a_warning(rows, doubtful, offer):
    with pytest.warns(SpecificationWarning, match=offer):
        model(rows, doubtful)
    model(rows, "I(1 * old + 1 * ill) + I(old | ill) + I((x > 0.5) + (x < 0))")


def test_a_slope_is_no_twin_of_its_factor(rows):
    model(rows, "C(region) + random(region, by=x) + random(region, by=z) + random(centre)")


def test_zeros_and_ones_are_conditions(rows):
    found = model(rows, "I((x > 0) & ~odd | even)").loglike([-1, 0.5])
    assert found == model(rows, "I((x > 0) & (odd == 0) | (even == 1))").loglike([-1, 0.5])


@pytest.mark.parametrize(
    "formula",
    [
        "(a + b + c) * (a + b + d) - a:b",
        "((a + b + c + d)**2)**2",
        "(a + b) / (b + c) + 0",
        "(a + b + c)**3 - (a + b)**1 + (a + b):(a + b)",
    ],
)
def test_terms_are_counted_as_patsy_makes_them(formula, monkeypatch):
    count = sum(bool(term.factors) for term in ModelDesc.from_formula(formula).rhs_termlist)
    monkeypatch.setitem(LIMITS, "terms in one formula", count)
    parse_terms(formula, "a->b")
    monkeypatch.setitem(LIMITS, "terms in one formula", count - 1)
    with pytest.raises(SpecificationError, match=f"Too many terms in one formula: {count},"):
        parse_terms(formula, "a->b")


def test_a_level_that_occurs_only_between_rows(rows):
    apart = rows[rows["id"].isin(rows["id"][rows["time"].between(2, 3)]).eq(False)]
    with pytest.raises(DataError, match=r"As time passes.*piecewise\(time, knots="):
        model(apart, "C(np.floor(time))", grid="continuous")
    model(apart, "piecewise(time, knots=[1, 2, 3])", grid="continuous")


def test_a_long_formula(rows):
    names = [f"gene{at}" for at in range(520)]
    values = np.random.default_rng(0).normal(size=(len(rows), len(names)))
    wide = rows.join(pd.DataFrame(values, rows.index, names)).assign(score=values.sum(axis=1))
    right = model(wide, "score").loglike([-2, 0.01])
    terms = model(wide, " + ".join(names))
    assert terms.loglike([-2, *[0.01] * len(names)]) == pytest.approx(right)
    score = model(wide, f"I(-{' - '.join(names)})")
    assert score.loglike([-2, -0.01]) == pytest.approx(right)
    with pytest.raises(SpecificationError, match="2,001, and the limit is 2,000"):
        model(wide, " + ".join(f"x{at}" for at in range(2001)))


def test_a_function_cannot_alter_what_other_terms_see(rows):
    def capped(x):
        x[x > 0] = 0
        return x

    own = MultiStateMarkov.from_formula(
        "state ~ time", rows, subject="id", transitions={MOVE: "capped(x) + x"}
    )
    params = [-1, 0.3, -0.5]
    assert own.loglike(params) == model_of_visits(rows, "np.minimum(x, 0) + x").loglike(params)
