"""Dated moves and prompted visits, on a table in parts."""

import pytest

from tests.cluster.fits import assert_same_fit, both
from tests.counted import studies

DATA = studies.table(n=120).assign(w=lambda rows: 1 + rows["id"] % 2)
VISITS = {1: "random(centre)", 2: "pspline(t, k=4) + x", 3: "1"}
SILENT = (DATA["how"] == "prompted") & ((DATA["state"] == 1) | (DATA["state"] == 2) & DATA["x"])


@pytest.mark.parametrize(
    ("data", "given"),
    [
        (DATA, {"visit_rates": VISITS, "weights": "w"}),
        (DATA[~SILENT & (DATA["state"] != 99)], {"grid": "observed"}),  # with warnings to give
    ],
)
def test_the_fit_and_its_warnings_are_those_of_the_whole_table(data, given):
    whole, divided = both(lambda rows: studies.model(rows, **given), data)
    assert_same_fit(whole, divided, 0.01)
    one, other = (fit.observed_prevalence(3, {"x": 1}, draws=0) for fit in (whole, divided))
    assert one.matrix().to_numpy() == pytest.approx(other.matrix().to_numpy())


def test_on_dask(client):
    frame = pytest.importorskip("dask.dataframe").from_pandas(studies.table(), npartitions=3)
    assert studies.model(frame).fit().llf == pytest.approx(studies.fitted().llf, abs=0.01)
