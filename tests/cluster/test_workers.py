"""One fit on Dask's workers: what travels, what is lost, and what outlives the cluster."""

import os
import pickle
import re
import runpy
import signal

import pytest

from statsmodels_msm import DataError
from statsmodels_msm.likelihood import panels
from statsmodels_msm.likelihood.summing import SummedLikelihood
from tests import pages, studies
from tests.cluster.fits import CLUSTERS, assert_same_fit, both, said, study
from tests.stays import exact, panel_models, visits
from tests.studies import PROFILE

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.many_fits


def on_dask(data):
    return dd.from_pandas(data, npartitions=3)


def test_the_stay_clock(client):
    data = exact.histories(late=True)
    moves = {"2->3": "pspline(u, k=5) + I(t - u)"}
    fits = both(lambda own: exact.model(own, moves), data, on_dask(data), smoothing=5)
    assert_same_fit(*fits, tolerance=0.01)
    given = {"exog": {"x": 0}, "initial": 1, "since": 1.5, "stayed": 0.5, "draws": 0}
    whole, parts = (one.life_table([2, 3], 3.5, **given).matrix().to_numpy() for one in fits)
    assert parts == pytest.approx(whole, abs=1e-3)


def test_the_stay_clock_on_panel_data(client):
    data = visits.study(panel_models.LAWS, 150, hidden=0.2)
    moves = panel_models.ILLNESS
    fits = both(lambda own: panel_models.model(moves, own, censored=99), data, on_dask(data))
    assert_same_fit(*fits, tolerance=0.01)


def test_what_reaches_the_client_does_not_grow_with_the_subjects(client, monkeypatch):
    monkeypatch.setattr(panels, "_EXCERPT", 2000)
    sizes = []
    gather = client.gather

    def measured(*arguments, **options):
        found = gather(*arguments, **options)
        sizes.append(len(pickle.dumps(found)))
        return found

    data = study(6000)
    model = studies.model(on_dask(data), weights="weight")
    monkeypatch.setattr(client, "gather", measured)
    by_subject = {"cov_type": "cluster", "cov_kwds": {"groups": "id"}}
    results = said(lambda: model.fit(**by_subject))[0]
    results.summary()
    assert max(sizes) < 2 * 6000
    sizes.clear()
    model._problem.coarsest.evaluate(model._problem.parametrisation.to_cells @ results.params)
    assert len(sizes) == 1
    whole = said(lambda: studies.model(data, weights="weight").fit(**by_subject))[0]
    assert results.bse.to_numpy() == pytest.approx(whole.bse.to_numpy(), rel=1e-6)


def test_a_lost_worker_costs_only_time_and_the_results_outlive_the_cluster(monkeypatch, tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 2, "silence_logs": 50}
    place = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    place["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # else it needs port 8787
    second_order = SummedLikelihood.second_order
    killed = []

    def after_a_loss(likelihood, *arguments):
        """Kill the worker that holds the refined meshes, once another has a copy of the first."""
        if not killed:
            (nanny,) = cluster.workers.values()
            own = {"host": "127.0.0.1", "nthreads": 1, "local_directory": tmp_path, "name": "heir"}
            cluster.worker_spec["heir"] = {"cls": distributed.Worker, "options": own}
            cluster.scale(2)  # in this process, as a new one takes seconds to import everything
            first, _ = likelihood.parts.held
            client.submit(bool, first, workers=["heir"]).result()
            nanny.close_gracefully()  # so that it starts no other
            killed.append(nanny.pid)
            os.kill(killed[0], getattr(signal, "SIGKILL", signal.SIGTERM))
        return second_order(likelihood, *arguments)

    monkeypatch.setattr(SummedLikelihood, "second_order", after_a_loss)
    with distributed.LocalCluster(**options, **place) as cluster, cluster.get_client() as client:
        data = study()
        whole, results = both(
            lambda own: studies.model(own, grid="continuous"), data, on_dask(data), **CLUSTERS
        )
        assert killed
        monkeypatch.undo()
        again = results.model.fit(**CLUSTERS)
        assert (results.llf, *results.bse) == (again.llf, *again.bse)
    assert_same_fit(whole, results, 0.01)
    assert (
        results.prevalence(5, PROFILE, draws=0).notes == whole.prevalence(5, PROFILE, draws=0).notes
    )
    for action in (
        results.bootstrap,
        results.model.fit,
        lambda: results.model.loglike(whole.params),
    ):
        with pytest.raises(DataError, match="client is closed"):
            action()

    results.save(tmp_path / "fit", remove_data=True)
    saved = (tmp_path / "fit").read_bytes()
    assert not re.search(rb"dask|distributed|cloudpickle|Parts", saved)
    assert str(pickle.loads(saved).summary()) == str(results.summary())


def test_the_example(client, tmp_path):
    example = runpy.run_path(str(pages.ROOT / "examples" / "register.py"))
    example["write_register"](tmp_path, 1200, 2)
    whole = example["fit"](example["pd"].read_parquet(tmp_path))
    assert_same_fit(whole, example["fit"](dd.read_parquet(tmp_path)), 0.01)
