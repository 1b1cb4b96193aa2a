import numpy as np
import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.columns import collected


@pytest.fixture(autouse=True)
def serial():
    with pytest.importorskip("dask").config.set(scheduler="sync"):
        yield


@pytest.fixture
def never_collected(monkeypatch):
    def refuse(data, columns=None, why=""):
        pytest.fail(f"The frame was collected: {why}")

    monkeypatch.setattr(collected, "collect", refuse)


@pytest.fixture(scope="module")
def frame():
    """Make a panel with gaps and missing values, whose rare levels are in few units."""
    rng, units = np.random.default_rng(0), 240
    frame = pte.simulate.imai_kim(units, 8, rng=0).drop(columns="effect")
    frame.attrs.clear()
    unit, rows = frame.unit.to_numpy(), len(frame)
    first = rng.choice([3, 4, 6, 99], units)[unit]
    frame = frame.assign(
        time=2000 + frame.time,
        law=(frame.time >= first).astype(int),
        v=rng.normal(unit / 50, 1),
        w=rng.uniform(0.5, 2, rows),
        state=unit % 30,
        region=np.array(["north", "south", "west"])[unit % 3],
        trade=np.where(unit > 230, 40 + unit % 2, rng.integers(0, 16, rows)),
        answer=np.where(frame.d == 1, "yes", "no"),
        keep=rng.random(rows) < 0.9,
        coast=np.where(unit % 30 == 7, np.nan, unit % 30),
    )
    frame.loc[rng.random(rows) < 0.04, "y"] = np.nan
    frame.loc[rng.random(rows) < 0.03, "x"] = np.nan
    frame.loc[unit < 20, "x"] = np.nan
    gaps = (rng.random(rows) < 0.05) | ((unit < 120) & (frame.time == 2002))
    return frame[~gaps].reset_index(drop=True)
