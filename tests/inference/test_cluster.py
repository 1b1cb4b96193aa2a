"""Resampling, cross-fitting and simulation on a local Dask cluster."""

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.tree import DecisionTreeRegressor

import statsmodels_panelte as pte
from studies.harness import Cell
from tests.panels import quiet

pytestmark = pytest.mark.slow


def everything(n_jobs):
    frame = pte.simulate.imai_kim(120, 6)
    did = pte.wfe("y ~ d + x | unit + time", frame, caliper=1.0)
    learner = DecisionTreeRegressor(max_features=1, min_samples_leaf=20)
    cell = Cell(
        "small",
        lambda rng: pte.simulate.imai_kim(60, 5, rng=rng),
        {"fe": lambda data: pte.fe("y ~ d | unit", data).fit()},
    )
    with quiet():
        return [
            did.fit("bootstrap", {"reps": 12, "n_jobs": n_jobs}).bootstrap_draws,
            pte.gme("y ~ d + x | unit", frame, outcome=learner, n_jobs=n_jobs)
            .fit()
            .effects(),
            cell.run(6, n_jobs),
        ]


# Dask's own shutdown leaves sockets and coroutines to the garbage collector.
@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_dask_cluster_gives_the_serial_numbers():
    serial = everything(1)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(
            host="127.0.0.1",
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = everything(None)
        tasks = sum(
            client.run(lambda dask_worker: dask_worker.state.executed_count).values()
        )
    assert tasks >= 3
    for first, second in zip(serial, remote, strict=True):
        pd.testing.assert_frame_equal(first, second, rtol=1e-12)
