"""A survey's design, crossed with the other options and with every output."""

import os
from dataclasses import dataclass, replace

import pytest

from statsmodels_msm import Survey
from tests.crossed import options, outputs
from tests.crossed.test_invariants import agree, saved_and_opened
from tests.surveys.samples import with_jackknife

_ALL = os.environ.get("MSM_CROSS_ALL")
_CASES = [
    {"design": "units", "hazard": "spline", "censoring": True, "dates": True, "shared": True},
    {"design": "replicates", "scheme": "exact", "extra": "prior", "constraints": True},
    {"design": "units", "scheme": "mixed", "hazard": "tensor", "extra": "background"},
    {"design": "units", "counted": True, "hazard": "piecewise", "grid": "step"},
    {"design": "units", "hidden": "misrecorded", "grid": "continuous", "extra": "offset"},
    {"design": "replicates", "hidden": "outcomes", "hazard": "cyclic", "scheme": "undated"},
    {"design": "replicates", "hidden": "phases", "extra": "prior"},
][: None if _ALL else 1]


@dataclass(frozen=True)
class Surveyed(options.Telling):
    """The subjects lie in 32 units of four strata. Most are in the subset."""

    def _designed(self):
        data = super().table()
        ids = data.index.get_level_values("id") if self.shuffled else data["id"]
        data = data.assign(stratum=ids % 4, unit=ids // 32, inside=ids % 11 > 0)
        return with_jackknife(data)

    def table(self):
        return self._designed()[0]

    def arguments(self):
        own = Survey("stratum", "unit") if self["design"] == "units" else self._designed()[1]
        return super().arguments() | {"survey": replace(own, subset="inside")}

    def fit(self):
        prior = 0.3 if self["extra"] == "prior" else None
        return self.model().fit(smoothing="reml", prior=prior, starts=2 if self["hidden"] else None)


@pytest.mark.parametrize("case", _CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_what_must_not_matter_does_not(case):
    plainest = {name: values[0] for name, values in options.OPTIONS.items()}
    told = Surveyed(tuple((plainest | {"weights": "survey"} | case).items()))
    other = told.but(labels=("well", "ill", "dead"), shuffled=True, scale=1000)
    kinds = [outputs.without_rows, outputs.counts]
    if not _ALL:
        agree(told, other, kinds, tolerance=1e-4)
        return
    saved_and_opened(told, True, [*kinds, outputs.drawn])
    kinds += [outputs.drawn, outputs.with_rows, outputs.simulated]
    kinds += [outputs.resampled] if case["design"] == "units" else []
    agree(told, other, kinds, tolerance=1e-4)
    saved_and_opened(told, False, kinds)
