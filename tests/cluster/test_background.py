"""A background hazard, on a table in parts."""

import pytest

from tests.background import studies
from tests.cluster.fits import assert_same_fit, both, in_parts

PER_DAY = studies.life_table().eval("rate = rate / 365.25")


@pytest.mark.parametrize(
    ("exact", "changes"), [(True, {}), (False, {}), (True, {"table": PER_DAY})]
)
def test_the_fit_and_its_warnings_are_those_of_the_whole_table(exact, changes):
    def build(data):
        return studies.model(data, exact, background=studies.background(**changes))

    assert_same_fit(*both(build, studies.cohort(exact)), 0.01)


def test_an_age_below_the_table_is_refused():
    short = studies.background(table=studies.life_table().query("age >= 60"))
    with pytest.raises(ValueError, match="starts at 60"):
        studies.model(in_parts(studies.cohort()), background=short)


def test_on_dask(client):
    frame = pytest.importorskip("dask.dataframe").from_pandas(studies.cohort(False), npartitions=3)
    assert studies.model(frame, False).fit().llf == pytest.approx(
        studies.fitted(False).llf, abs=0.01
    )
