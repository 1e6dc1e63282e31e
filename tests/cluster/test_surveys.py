"""A survey's design, on a table in parts."""

from dataclasses import replace

import pytest

from statsmodels_msm import DataError, Survey
from tests.cluster.fits import assert_same_fit, both, in_parts
from tests.surveys import samples


def study():
    """Return a table whose first parts have nobody in the subset, and whose weights vary by row."""
    data = samples.table(200).eval("inside = id > 60").eval("w = w * (1 + (t > 5) * (id > 150))")
    return samples.with_jackknife(data.assign(stratum=data["stratum"] % 3))


@pytest.mark.parametrize("kind", ["units", "subjects", "replicates"])
def test_the_fit_is_that_of_the_whole_table(kind):
    data, replicates = study()
    survey = {"units": samples.DESIGN, "subjects": Survey("site"), "replicates": replicates}[kind]
    survey = replace(survey, subset="inside")
    assert_same_fit(*both(lambda own: samples.model(own, survey), data))


def test_a_missing_unit_in_one_part_is_refused():
    data = study()[0]
    with pytest.raises(DataError, match="subject 199"):
        samples.model(in_parts(data.assign(unit=data["unit"].mask(data["id"] == 199))))


def test_on_dask(client):
    data = study()[0]
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    survey = replace(samples.DESIGN, subset="inside")
    whole, divided = (samples.model(own, survey).fit() for own in (data, frame))
    assert list(divided.bse) == pytest.approx(list(whole.bse), rel=1e-5)
