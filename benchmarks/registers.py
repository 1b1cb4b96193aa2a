"""A simulated register that comes in files, and a small cluster to fit it on."""

import os
import signal
import threading
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster


def register(number, units, periods, columns=None):
    """Simulate one file of whole units.

    `d` is a treatment that reverses, and has an effect of 1 on `y`. `z` is an instrument for
    it, and `binary` and `count` are other outcomes. `law` is adopted in one of five periods,
    or never, and has an effect of 1 on `wage`. Only the `columns` that are asked for are made.
    """

    def normal(stream, size=units * periods):
        return np.random.default_rng([number, stream]).standard_normal(size)

    def by_row(values):
        return np.repeat(values, periods)

    rng, made = np.random.default_rng(number), {}
    start = np.linspace(0.3, 0.7, 5) * periods
    first = np.where(rng.random(units) < 0.7, rng.choice(start, units), np.inf)
    trend, level = np.tile(np.sin(np.arange(periods)), units), by_row(normal(0, units))

    def column(name):
        if name not in made:
            made[name] = recipes[name]()
        return made[name]

    def index():
        return (column("d") + column("x") + level + trend) / 3

    recipes = {
        "unit": lambda: by_row(number * units + np.arange(units)),
        "time": lambda: np.tile(np.arange(periods), units),
        "x": lambda: normal(1),
        "z": lambda: normal(2),
        "d": lambda: 1 * (level + column("z") > 0.5),
        "y": lambda: 3 * index() + normal(3),
        "binary": lambda: 1 * (index() + normal(4) > 0),
        "count": lambda: np.random.default_rng([number, 5]).poisson(np.exp(index())),
        "law": lambda: 1 * (column("time") >= by_row(first)),
        "wage": lambda: column("law") + level + trend + normal(6),
    }
    frame = pd.DataFrame(
        {name: column(name) for name in columns or recipes}, copy=False
    )
    recipes.clear()  # they refer to each other, and would keep the arrays in memory
    return frame


@contextmanager
def two_workers():
    """Start a local cluster of two workers with one thread and 2 GB each."""
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        yield client


def timed(call, frame):
    """Return the seconds that a fit takes, and the fit."""
    start = time.perf_counter()
    fit = call(frame)
    return time.perf_counter() - start, fit


def with_a_worker_killed(client, call, frame, after):
    """Kill one of this cluster's own workers during a fit; its nanny starts another."""
    victim = min(client.run(os.getpid).values())
    killer = threading.Timer(after, os.kill, (victim, signal.SIGKILL))
    killer.start()
    try:
        fit = call(frame)
    finally:
        killer.cancel()
    if victim in client.run(os.getpid).values():
        raise SystemExit("The fit ended before the worker was killed")
    client.wait_for_workers(2)
    return fit
