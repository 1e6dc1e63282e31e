"""A survey's errors are the sandwich of the true scores of its subjects' histories."""

import numpy as np
import pandas as pd

from statsmodels_msm import MultiStateMarkov, Survey
from tests.surveys.samples import score_variance
from tests.truth import histories
from tests.truth.options import Case
from tests.truth.studies import Study

STEP = 1e-5


def test_a_subpopulation_with_dated_moves_and_prompted_visits():
    study = Study(Case(dated=True, prompted=True, recovery="none", seed=2))
    table = study.table.eval("stratum = id % 5").eval("unit = id % 4").eval("w = 90 + id % 7 * 40")
    table = table.eval("inside = id % 20 > 2")
    inside = table[table["inside"]].reset_index(drop=True)
    weights = inside.groupby("id")["w"].first()
    arguments = study.arguments | {"weights": "w", "survey": Survey("stratum", "unit", "inside")}
    results = MultiStateMarkov.from_formula("state ~ t", table, **arguments).fit()

    def loglikes(params):
        factors = study.factors(inside, params.to_dict())
        return pd.Series({who: histories.loglike(own) for who, own in factors.items()})

    params = results.params
    centre = loglikes(params)
    moved = {name: loglikes(params + STEP * (params.index == name)) for name in params.index}
    scores = pd.DataFrame(moved).sub(centre, axis=0).mul(weights / weights.mean() / STEP, axis=0)
    np.testing.assert_allclose(scores.sum(), 0, atol=0.02)
    bread = np.linalg.inv(results.model.information(params))
    wanted = bread @ score_variance(scores, table) @ bread
    np.testing.assert_allclose(results.bse, np.sqrt(wanted.diagonal()), rtol=1e-3)
