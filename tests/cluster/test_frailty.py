"""A frailty, on a table in parts whose levels may lie in several."""

import pickle

import numpy as np
import pandas as pd
import pytest

from statsmodels_msm.exceptions import DataError, DataWarning
from tests.cluster.fits import both, in_parts
from tests.frailty import studies

DATA = studies.illness(120, size=3).eval("scattered = id % 37").eval("ward = family // 2")
DATA["scattered"] = ("f" + DATA["scattered"].astype(str)).mask(DATA["id"].duplicated())


@pytest.mark.parametrize(
    ("group", "options"),
    [
        ("id", {}),
        ("family", {"cov_type": "cluster", "cov_kwds": {"groups": "ward"}}),
        ("scattered", {"cov_type": "robust"}),
    ],
)
def test_the_fit_is_that_of_the_whole_table(group, options):
    whole, divided = both(lambda rows: studies.one_loading(rows, group), DATA, **options)
    assert len(divided._problem.partitions) > 1
    assert divided.llf == pytest.approx(whole.llf, abs=0.003)
    np.testing.assert_allclose(divided.params, whole.params, atol=2e-3)
    np.testing.assert_allclose(divided.bse, whole.bse, rtol=0.005)
    one, other = (
        fit.frailties.assign(loglike=fit.model.loglikeobs(fit.params)).sort_index()
        for fit in (whole, divided)
    )
    pd.testing.assert_frame_equal(one, other, atol=0.005)


def test_a_subject_with_two_levels_is_still_refused():
    data = DATA.assign(family=DATA["family"].mask(DATA.index == 1, 39))
    with pytest.raises(DataError, match="one level of frailty"):
        studies.one_loading(in_parts(data), "family")


def test_on_dask(client):
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=3)
    results = studies.one_loading(frame, "family").fit()
    assert results.llf == pytest.approx(studies.one_loading(DATA, "family").fit().llf, abs=0.003)
    with pytest.warns(DataWarning, match="not saved"):
        copy = pickle.loads(pickle.dumps(results))
    pd.testing.assert_frame_equal(copy.frailties, results.frailties)
