"""A simulated study with a made-up design, and its variances written out from their definitions."""

import numpy as np
import pandas as pd

from statsmodels_msm import Survey
from tests import studies

DESIGN = Survey("stratum", "unit")
PLAIN = {"1->2": "x + sex", "2->1": "1", "1->3": "1", "2->3": "sex"}


def table(n=400):
    """Return eight strata of two to four units, which are numbered afresh in each."""
    data = studies.illness(n)
    stratum = data["id"] % 8
    unit = data["id"] // 8 % (2 + stratum % 3)
    return data.assign(stratum=stratum, unit=unit, w=20.0 + 7 * (data["id"] % 5) + 3 * stratum)


def model(data=None, survey=DESIGN, **changes):
    arguments = {"transitions": PLAIN, "weights": "w", "survey": survey, **changes}
    return studies.model(table() if data is None else data, **arguments)


def with_jackknife(data):
    """Return the table with a replicate for each unit, and its `Survey`."""
    sizes = data.groupby("stratum")["unit"].nunique()
    columns = {}
    scale = []
    for stratum, unit in sorted(set(zip(data["stratum"], data["unit"], strict=True))):
        n = sizes[stratum]
        factor = np.where(data["stratum"] == stratum, (data["unit"] != unit) * n / (n - 1), 1)
        columns[f"r{stratum}_{unit}"] = data["w"] * factor
        scale.append((n - 1) / n)
    return data.assign(**columns), Survey(replicates=list(columns), scale=scale)


def score_variance(scores, data, lonely="certain"):
    """Return B, from a frame of weighted scores by id. Others in the table have none."""
    people = data.drop_duplicates("id").set_index("id")
    every = scores.reindex(people.index, fill_value=0.0)
    totals = every.groupby([people["stratum"], people["unit"]]).sum()
    found = 0
    for _, own in totals.groupby(level=0):
        if len(own) > 1:
            found += len(own) * own.cov()
        elif lonely == "centre":
            found += (own - totals.mean()).T @ (own - totals.mean())
    return found.to_numpy()


def scores_of(model, params):
    return pd.DataFrame(model.score_obs(params), model.subjects)


def sandwich(model, params, data, lonely="certain"):
    """Return the design's covariance, from a model that knows nothing of it."""
    bread = np.linalg.inv(model.information(params))
    return bread @ score_variance(scores_of(model, params), data, lonely) @ bread
