"""Settings and simulated data that the tests share."""

import os

# Tests run side by side, where BLAS's threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from hypothesis import HealthCheck, settings

from statsmodels_msm.numerics import compiled
from tests import studies

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "each_kernel" in item.fixturenames:
            item.add_marker("each_kernel")


@pytest.fixture(params=compiled.available())
def each_kernel(request, monkeypatch):
    monkeypatch.setenv("STATSMODELS_MSM_KERNEL", request.param)
    return request.param


@pytest.fixture
def data():
    return studies.illness().copy()


@pytest.fixture(scope="session")
def fitted():
    return studies.model().fit()


@pytest.fixture(scope="session")
def smooth():
    formulas = {**studies.FORMULAS, "1->2": "pspline(t, k=8) + x + sex"}
    return studies.model(transitions=formulas).fit(smoothing=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
