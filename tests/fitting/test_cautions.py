"""What a fit itself warns of: a coarse grid, and weights that look like a survey's."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import SpecificationWarning

from statsmodels_msm import DataWarning, MultiStateMarkov, simulate
from tests import studies

pytestmark = pytest.mark.filterwarnings("error:The (observed|imposed) grid is coarse")


def lives(n, term, params, spread=20, length=20, seed=0):
    entry = np.random.default_rng(seed).uniform(0, spread, (n, 1))
    visits = entry + np.array([0, length])
    return simulate({"1->2": term}, params, visits=visits, death=2, rng=seed)


def survival(data, term="1", **arguments):
    return MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions={"1->2": term}, death=2, **arguments
    )


@pytest.mark.parametrize(
    ("n", "grid", "name"),
    [(60, "observed", "observed"), (8000, "observed", "observed"), (3000, 5, "imposed")],
)
def test_a_coarse_grid_warns_of_what_a_refit_finds(n, grid, name):
    data = lives(n, "time", [-4, 0.1])
    with pytest.warns(SpecificationWarning, match=f"^The {name} grid is coarse") as caught:
        coarse = survival(data, "time", grid=grid).fit()
    fine = survival(data, "time", grid="continuous").fit()
    rows = np.column_stack([np.ones(n), data.groupby("id")["time"].mean()])
    variances = np.sum(rows @ coarse.cov_params().to_numpy() * rows, axis=1)
    wanted = np.sqrt(np.mean((rows @ (fine.params - coarse.params)) ** 2 / variances))
    said = re.search(r"([\d.]+) standard errors", str(caught[0].message))[1]
    assert float(said) == pytest.approx(wanted, rel=0.2)
    assert len(caught) == 1
    coarse.bootstrap(3)  # neither refits nor predictions say it again
    coarse.survival(5, 10, draws=0)


def test_a_curve_that_the_grid_hides_is_caught():
    data = lives(500, "I(np.exp(-(time - 12) ** 2 / 8))", [-4, 2], spread=4)
    with pytest.warns(SpecificationWarning, match="grid is coarse"):
        results = survival(data, "pspline(time)").fit(smoothing="reml")
    assert results.edf < 2.1


def test_a_sample_of_chains_keeps_their_random_effects():
    data = studies.illness(4000).assign(centre=lambda rows: rows["id"] % 10)
    with pytest.warns(SpecificationWarning, match=r"2->3 by about [456]%"):
        studies.model(data, covariates="random(centre)").fit(smoothing=25)


def test_a_grid_that_hardly_matters_is_silent():
    studies.model().fit()
    studies.model(studies.illness(4000), grid=0.1).fit(cov_type="robust")
    rare = lives(20_000, "time", [-6.5, 0.02], length=1)
    survival(rare, "time").fit()


def sampled(weights, n=600):
    data = lives(n, "1", [-1.1], length=5)
    return data.assign(w=np.resize(weights, n)[pd.factorize(data["id"])[0]])


@pytest.mark.parametrize("cov_type", ["opg", "oim", "robust"])
@pytest.mark.parametrize(
    "weights",
    [
        np.arange(5000, 50000, 75),
        [1, 40, 90, 300],
        np.linspace(2000, 4000, 7),
        [1e-3, 2e-3],
        [1, 1, 200],
        [1, 6],
        [1] * 500 + list(range(150, 250)),
    ],
)
def test_a_survey_s_weights_warn_and_the_remedy_works(weights, cov_type):
    data = sampled(weights)
    with pytest.warns(DataWarning, match="'w' are taken as counts") as caught:
        survival(data, weights="w").fit(cov_type=cov_type)
    if "divide them by their mean" in str(caught[0].message):
        data["w"] /= data["w"].mean()
    found = survival(data, weights="w").fit(cov_type="cluster", cov_kwds={"groups": "id"})
    each = data.groupby("id").agg(w=("w", "first"), time=("time", np.ptp), state=("state", "max"))
    died = each["state"] == 2
    rate = each["w"] @ died / (each["w"] @ each["time"])
    wanted = np.linalg.norm(each["w"] * (died - rate * each["time"])) / (each["w"] @ died)
    assert found.bse.iloc[0] == pytest.approx(wanted, rel=1e-4)


def test_whole_survey_weights_from_one_up_warn_in_a_clustered_fit():
    with pytest.warns(DataWarning, match=r"For sampling weights, divide them by their mean\.$"):
        survival(sampled([1, 40, 90, 300]), weights="w").fit(
            cov_type="cluster", cov_kwds={"groups": "id"}
        )


@pytest.mark.parametrize("unit", [1, 365])
@pytest.mark.parametrize("term", ["1", "group"])
def test_counts_of_a_life_table_do_not_warn(term, unit):
    rng, tables = np.random.default_rng(0), []
    for group, size in enumerate([900_000, 200_000, 40_000]):
        years = np.ceil(rng.exponential(20 / (1 + group), size)).clip(max=16).astype(int)
        counts = pd.Series(years).value_counts().rename_axis("time").reset_index(name="w")
        tables.append(counts.assign(group=group, state=1 + (counts["time"] < 16)))
    ends = pd.concat(tables, ignore_index=True).reset_index(names="id")
    data = pd.concat([ends.assign(time=0, state=1), ends.assign(time=ends["time"] * unit)])
    assert data["w"].min() > 100
    survival(data, term, weights="w").fit(cov_type="robust")


def test_counts_of_panel_histories_and_small_weights_do_not_warn():
    people = simulate(["1<->2"], [-1, -0.7], visits=range(6), n=20_000)
    paths = people.pivot(index="id", columns="time", values="state").value_counts()
    data = paths.reset_index(name="w").reset_index(names="id")
    data = data.melt(["id", "w"], var_name="time", value_name="state")
    assert data["w"].min() > 10
    MultiStateMarkov.from_formula(
        "state ~ time", data, subject="id", transitions=["1<->2"], weights="w"
    ).fit()
    survival(sampled([2, 3, 5]), weights="w").fit()
    survival(sampled([0.9, 1.1]), weights="w").fit()


@pytest.mark.parametrize("digits", [0, 1, 2, 6])
def test_sparse_tables_of_counts_do_not_warn(digits):
    rng = np.random.default_rng(0)
    group, time = rng.integers(0, 40, 3000), rng.exponential(8, 3000).round(digits).clip(max=5)
    ends = pd.DataFrame({"group": group, "time": time + 0.5, "state": 1 + (time < 5)})
    ends = ends.value_counts().reset_index(name="w").reset_index(names="id")
    survival(pd.concat([ends.assign(time=0, state=1), ends]), "group", weights="w").fit()
