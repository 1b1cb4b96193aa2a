"""Each model on Parquet files and in memory: reads, time, and the client's memory."""

import re
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import best
from .registers import register, timed, two_workers, with_a_worker_killed

FILES, UNITS, PERIODS = 12, 100_000, 10
FITS = {
    "fe": (pte.fe, "y ~ d + x", {}),
    "2SLS": (pte.fe, "y ~ x | unit + time | d ~ z", {}),
    "re": (pte.re, "y ~ d + x | unit", {}),
    "wfe, two leads": (pte.wfe, "y ~ d", {"leads": 2}),
    "did": (pte.did, "wage ~ law", {}),
    "did, doubly robust": (pte.did, "wage ~ law + x", {}),
    "did, regression": (pte.did, "wage ~ law + x", {"estimator": "reg"}),
    "did, weighting": (pte.did, "wage ~ law + x", {"estimator": "ipw"}),
    "did, imputation": (pte.did, "wage ~ law", {"estimator": "imputation"}),
    "Poisson": (pte.feglm, "count ~ d + x", {"family": "poisson"}),
    "logit": (pte.feglm, "binary ~ d + x", {"link": "logit"}),
    "probit": (pte.feglm, "binary ~ d + x", {"link": "probit"}),
    "crc": (pte.crc, "y ~ d + x", {}),
    "hfe": (pte.hfe, "y ~ d + x", {}),
}
KILLED = ("fe", "did")


def write(folder, number):
    path = folder / f"{number:03}.parquet"
    register(number, UNITS, PERIODS).to_parquet(path)
    return str(path)


def read_and_count(path, columns=None):
    """Read a file, and add a byte to a tally beside it."""
    with (Path(path).parent / "tally").open("a") as tally:
        tally.write(".")
    return pd.read_parquet(path, columns=columns)


def reads_and_peak(call, files, meta):
    """Return the average number of reads of a file, and the most that the client allocates."""
    tally = Path(files[0]).parent / "tally"
    tally.write_text("")
    tracemalloc.start()
    call(dd.from_map(read_and_count, files, meta=meta))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return len(tally.read_text()) / len(files), peak


def require_same(name, fit, other):
    gap = np.abs(np.r_[fit.params - other.params, fit.bse - other.bse])
    if not (gap <= 1e-6 * np.r_[fit.bse, fit.bse]).all():
        raise SystemExit(f"{name} differs by {gap.max()} between two fits")


def fitted(model, formula, options, frame):
    return model(formula, frame, **options).fit()


def run(names=FITS):
    rows = []
    with two_workers() as client, tempfile.TemporaryDirectory() as folder:
        files = client.gather(client.map(partial(write, Path(folder)), range(FILES)))
        for name in names:
            model, formula, options = FITS[name]
            formula += "" if "|" in formula else " | unit + time"
            call = partial(fitted, model, formula, options)
            columns = re.findall(r"\w+", formula)
            frame = pd.read_parquet(files, columns=columns)
            in_memory, expected = best(call, frame, most=3)
            # This fit goes first, so that the workers have imported what they need.
            meta = register(0, 1, PERIODS).iloc[:0]
            reads, peak = reads_and_peak(call, files, meta)
            seconds, fit = timed(call, dd.read_parquet(files))
            require_same(name, fit, expected)
            if name in KILLED:
                again = dd.read_parquet(files)
                fit = with_a_worker_killed(client, call, again, 0.7 * seconds)
                require_same(name, fit, expected)
            rows.append(
                {
                    "model": name,
                    "reads": reads,
                    "in memory (s)": in_memory,
                    "on Dask (s)": seconds,
                    "ratio": seconds / in_memory,
                    "client / data": peak / frame.memory_usage(index=False).sum(),
                }
            )
    return pd.DataFrame(rows)
