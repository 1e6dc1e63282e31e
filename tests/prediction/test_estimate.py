"""Intervals, tables and arithmetic of estimates."""

import operator
import re

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm import PredictionWarning, SpecificationError
from tests import oracle, studies
from tests.studies import PROFILE


def test_the_table_is_tidy(fitted):
    p = fitted.transition_probabilities(1, [2, 3], pd.DataFrame([PROFILE] * 2, ["a", "b"]))
    table = p.summary_frame()
    assert list(table) == [
        "profile",
        "time",
        "from",
        "to",
        "estimate",
        "mean",
        "se",
        "lower",
        "upper",
    ]
    row = table.set_index(["profile", "time", "from", "to"]).loc["b", 3, 1, 2]
    assert (len(table), row["upper"]) == (36, p.matrix("upper", time=3, profile="b").loc[1, 2])
    assert table["lower"].min() >= 0
    assert table["upper"].max() <= 1
    with pytest.raises(SpecificationError, match="draws=0"):
        fitted.survival(1, 2, PROFILE, draws=0).matrix("se")


def test_delta_errors_against_differences(fitted):
    def p(x):
        return oracle.solve(
            lambda t: oracle.hazards(dict(zip(fitted.params.index, x, strict=True)))(t, PROFILE),
            1,
            5,
        )[0]

    slope = oracle.differences(p, fitted.params.to_numpy(), 1e-4)
    wanted = np.sqrt(np.einsum("rsi,ij,rsj->rs", slope, fitted.cov_params(), slope))
    for method, tolerance in (("delta", 1e-3), ("simulation", 0.1)):
        found = fitted.transition_probabilities(1, 5, PROFILE, method=method)
        assert found.matrix("se").to_numpy() == pytest.approx(wanted, rel=tolerance, abs=1e-9)


def test_simulated_limits_of_a_lognormal_rate(fitted):
    found = fitted.intensities(1, PROFILE, draws=40_000, alpha=0.1)
    limits = [found.matrix(side).loc[2, 1] for side in ("lower", "upper")]
    assert limits == pytest.approx(
        list(np.exp(fitted.conf_int(0.1).loc["2->1:Intercept"])), rel=0.005
    )


@pytest.mark.parametrize("method", ["simulation", "delta"])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_arithmetic_is_draw_by_draw(fitted, method, operation):
    men, women = (
        fitted.intensities(1, {"x": 0, "sex": sex}, method=method).select(from_=1, to=3)
        for sex in (1, 0)
    )
    found = (1 - operation(men, women) * np.float64(2)).summary_frame()

    def by_hand(b):
        return 1 - 2 * operation(
            np.exp(b["1->3:Intercept"] + b["1->3:sex"]), np.exp(b["1->3:Intercept"])
        )

    wanted = fitted.derive(by_hand, method=method).summary_frame()
    # A function's range is unknown, so its delta interval is made on another scale.
    same = ["estimate", "mean", "se", "lower", "upper"][: 3 if method == "delta" else 5]
    assert found[same].to_numpy() == pytest.approx(wanted[same].to_numpy(), rel=1e-6)


def test_shares_and_undefined_ratios(fitted):
    years = fitted.life_expectancy(1, 9, PROFILE)
    shares = (years.select(to=[1, 2]) / years.select(to="total")).matrix("mean")
    assert list(shares.sum(axis=1)) == pytest.approx([1, 1])
    p = fitted.transition_probabilities(1, 2, PROFILE)
    assert len((p / p).summary_frame()) == 7  # 0 / 0 has no row


@pytest.mark.parametrize(
    "options", [{"rng": 1}, {"draws": 500}, {"draws": 0}, {"method": "delta"}, {"rng": None}]
)
def test_draws_that_do_not_correspond_are_refused(fitted, options):
    with pytest.raises(SpecificationError, match="do not correspond"):
        fitted.survival(1, 2, PROFILE) - fitted.survival(1, 2, PROFILE, **options)


def test_other_fits_and_other_shapes_are_refused(fitted, smooth):
    with pytest.raises(SpecificationError, match="do not correspond"):
        fitted.survival(1, 2, PROFILE) / smooth.survival(1, 2, PROFILE)
    with pytest.raises(SpecificationError, match="differ in 'time'"):
        fitted.survival(1, [2, 3], PROFILE) - fitted.survival(1, [2, 4], PROFILE)


def test_draws_keep_ties():
    results = studies.model(shared={"sex": ["1->2", "1->3"]}).fit()
    found = results.derive(
        lambda b: {"gap": b["1->2:sex"] - b["1->3:sex"], "sex": b["1->2:sex"]}
    ).summary_frame()
    assert list(found["name"]) == ["gap", "sex"]
    assert list(found["se"]) == pytest.approx([0, results.bse["1->2:sex"]], rel=0.1, abs=1e-12)


def test_a_barely_determined_hazard_is_pointed_out(fitted):
    far_out = {"x": -100, "sex": 0}
    with pytest.warns(PredictionWarning) as caught:
        fitted.transition_probabilities(1, 2, far_out)
    assert re.search("few or no moves 1->2.*too wide", str(caught[0].message))
    with pytest.warns(PredictionWarning, match="'x' = -100 is far outside the data"):
        assert len(fitted.survival(1, 2, far_out).notes) == 1  # as that hazard hardly touches it


def test_draws_that_are_not_finite_are_reported(fitted):
    edge = fitted.params["1->2:x"] + 0.01
    with pytest.warns(PredictionWarning, match="withheld"):
        found = fitted.derive(lambda b: np.inf if b["1->2:x"] > edge else 1.0)
    assert found.summary_frame()["upper"].isna().all()
