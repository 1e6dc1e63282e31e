"""One small cluster for all of these tests."""

import pytest


@pytest.fixture(scope="package")
def workers():
    """Two workers in this process. Only tests that ask for `client` find them."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # or else one fixed port
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(workers):
    with workers.as_current():
        yield workers
