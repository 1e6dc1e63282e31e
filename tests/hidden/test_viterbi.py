"""The likeliest path of states that have phases, against a search of every path."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from statsmodels_msm import MultiStateMarkov, PredictionWarning
from statsmodels_msm.numerics import viterbi

PHASES = ["a[1]", "a[2]", "a[3]", "b[1]", "b[2]", "c"]
STATE = np.array([phase[0] for phase in PHASES])
MEANS = {"a": 0.0, "b": 0.6, "c": 1.2}


@cache
def study(seed):
    """Return a table, results at random rates, and the rates between phases."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(12), 6), "y": rng.normal(0.6, 1, 72)})
    data["t"] = rng.uniform(0.1, 1.5, 72).cumsum()
    model = MultiStateMarkov.from_formula(
        "~ t",
        data,
        subject="id",
        transitions=["a<->b", "b<->c"],
        phases={"a": 3, "b": 2},
        outcomes={"y": "gaussian"},
        initial={"a": 0.5, "b": 0.3, "c": 0.2},
    )
    params = dict.fromkeys(model.exog_names, 0.0)
    params |= {f"y|{state}:Intercept": mean for state, mean in MEANS.items()}
    rates = np.zeros((6, 6))
    for name in (name for name in params if "->" in name):
        params[name] = rng.normal(-0.5, 1)
        source, target = name.partition(":")[0].split("->")
        entered = next(at for at, phase in enumerate(PHASES) if phase.startswith(target))
        rates[PHASES.index(source), entered] = np.exp(params[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that these are no estimates
        return data, model.fit(params, maxiter=0), rates - np.diag(rates.sum(axis=1))


def likeliest(rows, rates):
    """Return the likeliest path up to each row."""
    fits = stats.norm.pdf(rows["y"].to_numpy()[:, None], [MEANS[state] for state in STATE])
    chances, found = {"": np.array([0.5, 0, 0, 0.3, 0, 0.2])}, []
    for gap, fit in zip(rows["t"].diff().fillna(0), fits, strict=True):
        step = linalg.expm(rates * gap) * fit
        chances = {
            path + state: chances[path] @ step * (state == STATE)
            for path, state in product(chances, "abc")
        }
        found.append(max(chances, key=lambda path: chances[path].sum()))
    return found


@pytest.mark.parametrize("seed", [1, 2])
def test_paths_of_states_are_the_likeliest(seed):
    data, results, rates = study(seed)
    paths = [likeliest(rows, rates) for _, rows in data.groupby("id")]
    whole = "".join(own[-1] for own in paths)
    assert "".join(results.decode()["viterbi"]) == whole
    so_far = "".join(path[-1] for own in paths for path in own)
    assert "".join(results.decode(filtered=True)["viterbi"]) == so_far
    assert "".join(results.decode(phases=True)["viterbi"].str[0]) != whole


def test_a_search_that_is_cut_short_warns(monkeypatch):
    monkeypatch.setattr(viterbi, "MOST_PATHS", 1)
    with pytest.warns(PredictionWarning, match="subjects 0, .* may not be the likeliest"):
        study(1)[1].decode()
