"""Diagnoses and comparisons survive pickling, also from releases 0.1 and 0.2."""

import copy
import gzip
import io
import pickle
import re
from pathlib import Path

import pandas as pd
import pytest

import statsmodels_panelte as pte
from tests.panels import quiet

SAVED = Path(__file__).parent / "saved"
FORMULA = "y ~ d + x | unit + time"


def saved(release, name):
    """Return the object that `saved/write.py` pickled, and what it printed then."""
    file = SAVED / f"release-{release}.pickle.gz"
    pickled, printed = pickle.loads(gzip.decompress(file.read_bytes()))[name]
    return pickle.loads(pickled), printed


def figures(text):
    return set(re.findall(r"-?\d+\.\d{3,}", text)) - {"0.025", "0.975"}  # not headings


class OnlyStored(pickle.Unpickler):
    def find_class(self, module, name):
        assert name == "blank" or not module.startswith("statsmodels_panelte")
        return super().find_class(module, name)


def copies(report):
    return OnlyStored(io.BytesIO(pickle.dumps(report))).load(), copy.deepcopy(report)


@pytest.mark.parametrize("release", ["0.1", "0.2"])
@pytest.mark.parametrize(
    "name", ["reversible", "staggered", "continuous", "comparison"]
)
def test_an_earlier_pickle_prints_its_numbers_and_can_be_saved_again(release, name):
    report, printed = saved(release, name)
    with quiet():
        text = repr(report)
        assert [repr(each) for each in copies(report)] == [text, text]
    assert text.split("\n")[0] == printed.split("\n")[0]
    assert text.count("Warning:") == printed.count("Warning:")
    if release == "0.2" and name in ("reversible", "staggered"):
        # These had not fitted their methods yet, so only the tests' numbers were saved.
        printed = next(part for part in printed.split("=" * 78) if "Wald" in part)
    assert figures(printed)
    assert figures(printed) <= figures(text)


def test_a_diagnosis_of_the_first_release_says_what_it_lacks():
    report, _ = saved("0.1", "reversible")
    assert list(report.recommendations.query("standing").index) == [
        "wfe with leads",
        "msm",
    ]
    with pytest.raises(pte.PanelDataError, match=r"run diagnose\(\) again"):
        report.compare()


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_an_earlier_comparison_still_tests_differences(release):
    report, _ = saved(release, "comparison")
    with quiet():
        gap = report.differences()["estimate"].item()
    estimates = report.table["estimate"]
    assert gap == pytest.approx(estimates["FE", "d"] - estimates["DiD", "d[0]"])


@pytest.mark.parametrize("printed_first", [False, True])
def test_reports_survive_pickle_and_deepcopy(printed_first):
    found = pte.diagnose(FORMULA, pte.simulate.imai_kim(60, 5, rng=0))
    if printed_first:
        repr(found)
    for other in copies(found):
        assert repr(other) == repr(found)
        pd.testing.assert_frame_equal(other.estimates, found.estimates)
    both = found.compare()
    for other in copies(both):
        assert repr(other) == repr(both)
        with quiet():
            pd.testing.assert_frame_equal(other.differences(), both.differences())
