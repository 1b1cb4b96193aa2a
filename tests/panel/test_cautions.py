"""The reader's cautions and errors are told apart by their kind, and not by their words."""

import pickle

import numpy as np
import pandas as pd
import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.support.cautions import held_warnings
from statsmodels_panelte.support.errors import is_unknown_name


@pytest.fixture
def staggered():
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(60 * 8), 8)
    frame = pd.DataFrame({"unit": unit, "time": time, "y": rng.normal(size=len(unit))})
    frame["d"] = 1 * ((time >= unit % 10) & ~((unit % 10 == 3) & (time == 7)))
    frame["x"] = np.where(unit % 15 == 4, np.nan, rng.normal(size=len(unit)))
    return frame


def test_partitions_add_up_to_the_values_of_the_whole_frame(staggered):
    dd = pytest.importorskip("dask.dataframe")
    found = []
    for data in (staggered, dd.from_pandas(staggered, npartitions=3)):
        with held_warnings() as cautions:
            pte.fe("y ~ event(d, -2, 2) + x | unit + time", data).fit()
        found.append({caution.kind: caution.values for caution in cautions})
    whole, merged = found
    assert whole["event_start_not_observed"]["units"] == 6
    assert whole["event_treatment_reverses"]["units"] == 6
    assert whole["units_lack_a_term"]["count"] == 4
    assert merged == whole


@pytest.mark.parametrize(
    ("term", "unknown"),
    [
        ("absent", True),
        ("absent(x)", True),
        ("L.x", True),
        ("event(absent, -2, 2)", True),
        ("I(x + 'not in the data')", False),
    ],
)
def test_an_unknown_name_is_known_by_its_class(staggered, term, unknown):
    with pytest.raises(pte.PanelDataError) as raised:
        pte.fe(f"y ~ d + {term} | unit + time", staggered)
    from_a_worker = pickle.loads(pickle.dumps(raised.value))
    assert is_unknown_name(from_a_worker) == unknown
    assert str(from_a_worker) == str(raised.value)
