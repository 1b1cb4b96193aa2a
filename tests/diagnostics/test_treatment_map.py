"""The treatment map shows the data."""

import sys

import pandas as pd
import pytest
from matplotlib.colors import to_hex

import statsmodels_panelte as pte
from statsmodels_panelte.diagnostics import treatment_map
from statsmodels_panelte.reporting.drawing import VERMILION


def test_cells_gaps_and_order():
    frame = pd.DataFrame(
        {
            "id": list("aaabbccc"),
            "t": [1, 2, 3, 1, 3, 1, 2, 3],
            "d": [0, 0, None, 0, 1, 1, 1, 0],
        }
    )
    (ax,) = pte.plot_treatment("y ~ d | id + t", frame).axes
    marks = {VERMILION.lower(): "1", "#ffffff": "."}
    rows = [
        "".join(marks.get(to_hex(cell), "0") for cell in row)
        for row in ax.images[0].get_array()
    ]
    assert rows == ["110", "0.1", "00."]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["c", "b", "a"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "id")


@pytest.mark.parametrize("treatment", ["d", "x"])
def test_many_units_share_bands(treatment):
    figure = pte.plot_treatment(
        f"y ~ {treatment} | unit + time", pte.simulate.imai_kim(20_000, 5)
    )
    assert figure.axes[0].images[0].get_array().shape == (treatment_map.BANDS, 5, 4)
    assert "20,000 units" in figure.axes[0].get_ylabel()


def test_a_missing_package_names_its_extra(wagepan, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"statsmodels-panelte\[plot\]"):
        pte.plot_treatment("lwage ~ union | nr + year", wagepan)
