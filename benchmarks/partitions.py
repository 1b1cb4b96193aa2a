"""Fits from Parquet on two workers of 2 GB each, with one of them killed midway."""

import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import statsmodels_panelte as pte

PERIODS, FILE_ROWS = 40, 2_000_000
FILES = (25, 50, 100)
FITS = {
    "fe": lambda f: pte.fe("y ~ d + x | unit + time", f).fit(),
    "wfe DiD": lambda f: pte.wfe("y ~ d | unit + time", f).fit(),
}


def write(folder, number):
    """Write one file of whole units, whose treatment has an effect of 1."""
    rng, units = np.random.default_rng(number), FILE_ROWS // PERIODS
    unit, period = np.divmod(np.arange(FILE_ROWS), PERIODS)
    level = rng.standard_normal(units)[unit]
    x, noise = rng.standard_normal((2, FILE_ROWS))
    d = (level + rng.standard_normal(FILE_ROWS) > 1).astype("int8")
    columns = {
        "unit": unit + number * units,
        "time": period.astype("int16"),
        "d": d,
        "x": x.astype("float32"),
        "y": (d + x + level + np.sin(period) + noise).astype("float32"),
    }
    path = Path(folder) / f"{number:03}.parquet"
    pd.DataFrame(columns).to_parquet(path)
    return str(path)


def timed(name, files, workers="both"):
    start = time.perf_counter()
    fit = FITS[name](dd.read_parquet(files))
    seconds, millions = time.perf_counter() - start, len(files) * FILE_ROWS / 1e6
    if abs(fit.params["d"] - 1) > 5 * fit.bse["d"]:
        raise SystemExit(f"{name} gives {fit.params['d']} for an effect of 1")
    row = {
        "model": name,
        "million rows": millions,
        "workers": workers,
        "seconds": seconds,
        "seconds per million": seconds / millions,
    }
    return row, np.r_[fit.params, fit.bse]


def with_a_worker_killed(client, name, files, after):
    """Kill one of this cluster's own workers during a fit; its nanny starts another."""
    victim = min(client.run(os.getpid).values())
    killer = threading.Timer(after, os.kill, (victim, signal.SIGKILL))
    killer.start()
    try:
        outcome = timed(name, files, "one killed")
    finally:
        killer.cancel()
    if victim in client.run(os.getpid).values():
        raise SystemExit("The fit ended before the worker was killed")
    return outcome


def run():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None
    )
    rows = []
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        files = client.gather(
            [client.submit(write, folder, j) for j in range(FILES[-1])]
        )
        for name in FITS:
            FITS[name](dd.read_parquet(files[:2]))  # the workers import the package
            for count in FILES:
                row, answer = timed(name, files[:count])
                rows.append(row)
            if name == "fe":
                row, again = with_a_worker_killed(
                    client, name, files, row["seconds"] / 2
                )
                np.testing.assert_allclose(again, answer, rtol=1e-12)
                rows.append(row)
    return pd.DataFrame(rows)
