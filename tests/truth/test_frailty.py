"""Marginal predictions are the true ones at each value of a frailty, averaged part by part."""

import os
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest

from tests.truth import outputs, predictions
from tests.truth.options import Case, label
from tests.truth.process import one
from tests.truth.quantities import Request, Truth, Values, normal_nodes
from tests.truth.studies import Study

TERM = "frailty(id)"
LOADINGS = {("well", "ill"): 0.7, ("ill", "dead"): -0.4}
CASES = [
    Case(recovery="none", hidden="misrecorded", prompted=True, average=True, path=True),
    Case(hazards="abrupt", background=True, dated=True, path=True, backwards=True, counts=True),
    Case(hazards="smooth", phases=True, average="weights", initial="column", origin=60),
][: None if os.environ.get("MSM_CROSS_ALL") else 1]


class FrailStudy(Study):
    """The table has no frailty, but the fit's priors hold its loadings clear of zero."""

    def __init__(self, case):
        super().__init__(case)
        moves = {pair: dict(terms) for pair, terms in self.process.moves.items()}
        for (r, s), loading in LOADINGS.items():
            moves[r, s][TERM] = one
            self.true[f"{r}->{s}:{TERM}"] = loading
        self.process = replace(self.process, moves=moves)
        del self.arguments


class MarginalTruth(Truth):
    def __init__(self, request, params):
        super().__init__(request, params)
        points, self.node_weights = normal_nodes(1, 12)
        for r, s in LOADINGS:
            self.params[f"{r}->{s}:{TERM}"] = self.typical[f"{r}->{s}:{TERM}"] * points[:, 0]

    @cached_property
    def cohort_by_default(self):
        return self._as_the_data_start(self.case.origin)


def marginal_hazards(request, truth, how):
    process = truth.process
    there = (truth.cohort_by_default.living[..., :1, :] * process.entering)[
        ..., : len(truth.living), :
    ]
    moving = truth.mean(there @ truth.generator(request.ages[0]) @ process.within)
    wanted = moving / truth.mean(there).sum(axis=-1, keepdims=True)
    found = request.study.results.intensities(request.ages[0], **request.options(how))
    return found.select(from_=truth.living), Values(wanted, truth.living, process.states)


@pytest.mark.parametrize("case", CASES, ids=label)
def test_every_prediction(case):
    request = Request(FrailStudy(case))
    request.truth = MarginalTruth(request, request.study.results.params.to_frame().T)
    assert np.abs(request.study.results.params.filter(like=TERM)).max() > 0.3
    for ask in outputs.ASKS:
        predictions.check_values(
            marginal_hazards if ask is predictions.intensities else ask, request
        )
