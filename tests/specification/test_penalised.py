"""A new kind of penalised term needs no change to any later stage."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

from statsmodels_msm import PredictionWarning, graphics
from statsmodels_msm.specification import expressions, terms
from statsmodels_msm.specification.penalised import Basis, PenalisedCall
from statsmodels_msm.specification.splines import SplineBasis
from statsmodels_msm.storage import layout
from tests import studies
from tests.storage.test_promises import reopened

NAME = "1->2:twice(t)"


@dataclass(frozen=True)
class TwicePenalised(Basis):
    """B-splines with two penalties that overlap: on first and on second differences."""

    lower: float
    upper: float
    k = 6

    @property
    def spline(self):
        return SplineBasis(self.lower, self.upper, self.k, 3, 2)

    def __call__(self, x):
        return self.spline(x)

    @property
    def penalties(self):
        return tuple(np.diff(np.eye(self.k), order, axis=0) for order in (1, 2))

    @property
    def ranges(self):
        return self.spline.ranges

    def extrapolation(self, x):
        return self.spline.extrapolation(x)

    def breaks(self, linear):
        return self.spline.joints


def twice(x):
    return PenalisedCall((x,), None, lambda _, x: TwicePenalised(x.min(), x.max()))


@pytest.fixture
def model(monkeypatch):
    for registry in (terms.PENALISED, expressions.BY_NAME):
        monkeypatch.setitem(registry, "twice", twice)
    return studies.model(transitions={**studies.FORMULAS, "1->2": "0 + twice(t) + x"})


def test_each_penalty_has_its_lambda(model):
    results = model.fit(smoothing={f"{NAME}[0]": 0, f"{NAME}[1]": 3})
    formulas = {**studies.FORMULAS, "1->2": "0 + pspline(t, k=6) + x"}
    wanted = studies.model(transitions=formulas).fit(smoothing=3)
    studies.same_fit(results, wanted)
    assert dict(results.edf_terms) == pytest.approx({NAME: wanted.edf_terms.iloc[0]})
    assert "0, 3" in str(results.summary())
    assert len(graphics.plot_smooth(results).axes) == 1
    assert len(graphics.plot_smoothing_path(results).axes) == 2
    with pytest.warns(PredictionWarning, match=r"twice\(t\) is extrapolated"):
        results.survival(1, 50, studies.PROFILE, draws=0)


def test_its_breaks_cut_the_mesh(model):
    spec = model._spec
    (basis,) = spec.smooth_bases
    columns = {name: np.zeros(1) for name in spec.design.types}
    times = spec.timeline.breaks(columns, *np.array([spec.span]).T, thresholds=True)[1]
    np.testing.assert_allclose(times, np.linspace(basis.lower, basis.upper, 4)[1:-1])


def test_its_keys_are_all_that_saving_needs(model, monkeypatch):
    monkeypatch.setitem(layout._KEYS, TwicePenalised, "lower upper")
    monkeypatch.setitem(layout._BASES, "twice", TwicePenalised)
    results = model.fit(smoothing=3)
    assert reopened(results).model.loglike(results.params) == pytest.approx(results.llf)


def test_reml_allows_for_penalties_that_overlap(model):
    roots = [np.diff(np.eye(model.nparams)[:6], order, axis=0) for order in (1, 2)]

    def criterion(logs):
        lambdas = np.exp(np.clip(logs, -7, 16))
        results = model.fit(smoothing={f"{NAME}[{at}]": one for at, one in enumerate(lambdas)})
        penalty = sum(one * root.T @ root for one, root in zip(lambdas, roots, strict=True))
        total = np.linalg.slogdet(model.information(results.params) + penalty)[1]
        return -2 * results.llf_penalized + total - np.log(np.linalg.eigvalsh(penalty)[-5:]).sum()

    best = optimize.minimize(
        criterion, [2, 2], method="Powell", options={"ftol": 1e-6, "xtol": 0.1}
    )
    assert criterion(np.log(model.fit(smoothing="reml").smoothing.to_numpy())) < best.fun + 0.05
