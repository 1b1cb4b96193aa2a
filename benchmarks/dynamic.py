"""Two-step difference GMM beside pydynpd and plm, and how it grows with the units."""

import contextlib
import io
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import best
from .peers import in_python, in_r, take_turns


def dynamic_panel(units, periods=10):
    """Simulate an outcome that keeps half of its last value."""
    rng = np.random.default_rng(0)
    d, y = rng.standard_normal((2, periods, units))
    y += d + rng.standard_normal(units)
    for t in range(1, periods):
        y[t] += y[t - 1] / 2
    unit, time = np.divmod(np.arange(units * periods), periods)
    return pd.DataFrame(
        {"unit": unit, "time": time, "y": y.T.ravel(), "d": d.T.ravel()}
    )


def ours(frame):
    model = pte.dpd("y ~ lag(y) + d | unit + time", frame)
    return model.fit(cov_kwds={"use_correction": False})


def pydynpd(module, frame):
    command = "y L1.y d | gmm(y, 2:99) iv(d) | timedumm nolevel"
    with contextlib.redirect_stdout(io.StringIO()):
        fit = module.abond(command, frame.copy(), ["unit", "time"])
    table = fit.models[0].regression_table[:2]
    return [*table["coefficient"], *table["std_err"]]


def peak_megabytes(frame):
    tracemalloc.start()
    ours(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run():
    frame, large, ratios = dynamic_panel(10_000), dynamic_panel(100_000), {}
    fit = ours(frame)
    peers = {
        "pydynpd": partial(in_python, "pydynpd.regression", pydynpd),
        "R plm": partial(in_r, "plm", "pgmm"),
    }
    if not hasattr(np, "in1d"):
        ratios["pydynpd (skipped: it needs NumPy before 2.4)"] = np.nan
        del peers["pydynpd"]
    for name, peer in peers.items():
        if (outcome := take_turns(ours, peer, frame)) is None:
            ratios[f"{name} (skipped: not installed)"] = np.nan
            continue
        own, seconds, theirs = outcome
        gap = np.abs((theirs - np.r_[fit.params, fit.bse]) / np.tile(fit.bse, 2)).max()
        if not gap < 1e-3:
            raise SystemExit(f"{name} differs by {gap:.3g} standard errors")
        ratios[f"time of {name}"] = seconds / own
    measures = {"time": lambda f: best(ours, f)[0], "memory": peak_megabytes}
    for name, measure in measures.items():
        ratios[f"our {name} on ten times the units"] = measure(large) / measure(frame)
    return pd.DataFrame(ratios.items(), columns=["measure", "ratio"])
