"""``fe`` and ``did`` on a billion rows, which are generated again whenever they are read."""

import threading
from contextlib import contextmanager

import dask.dataframe as dd
import pandas as pd
import psutil

import statsmodels_panelte as pte

from .registers import register, timed, two_workers

FILES, UNITS, PERIODS = 500, 50_000, 40
FITS = {
    "fe": lambda f: pte.fe("y ~ d + x | unit + time", f).fit(),
    "did": lambda f: pte.did("wage ~ law | unit + time", f).fit(),
}


@contextmanager
def resident_peaks():
    """Record the most resident memory, in GB, of this process and of any of its workers."""
    own, done = psutil.Process(), threading.Event()
    workers, peaks = own.children(), {"client (GB)": 0.0, "a worker (GB)": 0.0}

    def watch():
        while not done.wait(0.05):
            for name, processes in zip(peaks, ([own], workers), strict=True):
                sizes = (p.memory_info().rss for p in processes if p.is_running())
                peaks[name] = max(peaks[name], max(sizes) / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def run(names=FITS, files=FILES):
    rows, meta = [], register(0, 1, PERIODS).iloc[:0]
    for name in names:
        frame = dd.from_map(
            register, range(files), units=UNITS, periods=PERIODS, meta=meta
        )
        with two_workers(), resident_peaks() as peaks:
            seconds, fit = timed(FITS[name], frame)
        effect = "d" if name == "fe" else "law[0]"
        if abs(fit.params[effect] - 1) > 5 * fit.bse[effect]:
            raise SystemExit(f"{name} gives {fit.params[effect]} for an effect of 1")
        size = {
            "million rows": files * UNITS * PERIODS / 1e6,
            "parameters": len(fit.params),
        }
        rows.append({"model": name, **size, "seconds": seconds, **peaks})
        del fit
    return pd.DataFrame(rows)
