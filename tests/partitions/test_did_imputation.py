"""The imputation estimator of `did` on a Dask frame, against the same rows in memory."""

from collections import Counter
from uuid import uuid4

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.methods.difference_in_differences.adoption_panels import adoption_panel
from tests.partitions.files import assert_same, dd, fitted, in_files

PLAIN = "y ~ d | id + t"


def imputed(formula, data, **options):
    return fitted(pte.did, formula, data, estimator="imputation", **options)


def by_cohort(frame):
    """Give files one cohort each: the always treated, three others, and the never treated."""
    return in_files(frame, frame.id.to_numpy() // 12)


@pytest.fixture(scope="module")
def laws():
    """Make a panel with holes, sorted by cohort, whose second file lacks a period."""
    dates = np.repeat([0, 3, 5, 6, 99, 99], 12)
    frame = adoption_panel(0, len(dates), dates=dates, holes=0.1)
    frame = frame[(frame.id // 12 != 1) | (frame.t != 1)]
    return frame.assign(
        state=frame.id % 9,
        adopts=frame.g < 99,
        late=frame.id >= 30,
        rare=np.where(frame.id // 12 == 2, frame.x, frame.id % 3),
        born=frame.fixed + 10 * (frame.id // 12),
        y=frame.y.where(frame.id < 60),
    ).reset_index(drop=True)


CALLS = {
    "plain": (PLAIN, {}),
    "weights and clusters": (
        "y ~ adopted(g) + x | id + t",
        {"weights": "w", "groups": "state", "placebo": "all"},
    ),
    "a covariate that varies in one file": ("y ~ d + rare + born | id + t", {}),
    "collinear covariates in regions": (
        "y ~ d + age + fixed + region | id + region:t",
        {"weights": "w", "anticipation": 1},
    ),
    "levels that files lack": (
        PLAIN,
        {"moderator": "late", "leads": 1, "balanced": True},
    ),
    "rows that cannot be imputed": (PLAIN, {"subset": "adopts"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_files_of_one_cohort_give_the_fit_in_memory(laws, name, never_collected):
    formula, options = CALLS[name]
    ours, theirs = (imputed(formula, f, **options) for f in (by_cohort(laws), laws))
    assert_same(ours, theirs)
    pd.testing.assert_frame_equal(ours.average_effect(), theirs.average_effect())


@pytest.mark.slow
def test_units_may_be_split_between_files(laws, never_collected):
    formula, by_year = (
        "y ~ d + x + born | id + t",
        in_files(laws, laws.t.to_numpy() // 3),
    )
    assert_same(imputed(formula, by_year), imputed(formula, laws))


def test_placebos_rest_on_the_units_with_earlier_rows_in_any_file(
    laws, never_collected
):
    """The cohort of period 3 has no row before event time -3, but the others do."""
    formula = "y ~ adopted(g) | id + t"
    ours, theirs = (imputed(formula, f, placebo=3) for f in (by_cohort(laws), laws))
    assert_same(ours, theirs)
    earlier = laws.id[(laws.t < laws.g - 3) & laws.adopts]
    treated = laws[(laws.t == laws.g - 1) & laws.id.isin(earlier)]
    assert ours._stats.treated["adopted(g)[-1]"] == len(treated)


@pytest.mark.parametrize("covariates", ["", " + x + rare + born"])
def test_a_file_is_read_four_times(laws, covariates, never_collected):
    reads = Counter()

    def read(number, _):
        reads[number] += 1
        return laws[laws.id // 24 == number]

    data = dd.from_map(read, range(3), args=[uuid4().hex], meta=laws.iloc[:0])
    imputed(f"y ~ d{covariates} | id + t", data)
    assert reads[1] == 4


def test_a_covariate_that_varies_only_under_treatment_is_named(laws, never_collected):
    with pytest.raises(pte.IdentificationError, match="slope of 'later'"):
        imputed("y ~ d + later | id + t", by_cohort(laws.assign(later=laws.d * laws.x)))


@pytest.mark.slow
def test_aggregates_equal_those_in_memory(laws):
    ours, theirs = (
        imputed(PLAIN, f).aggregate("cohort") for f in (by_cohort(laws), laws)
    )
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-9)
    pd.testing.assert_frame_equal(ours.average_effect(), theirs.average_effect())


def test_an_example_unit_may_seem_to_be_of_another_cohort(never_collected):
    """The examples hold one row of a unit and period, and here it lacks the treatment."""
    frame = adoption_panel(0, dates=(3, 4, np.inf))
    blank = frame.assign(d=frame.d.where((frame.t < 3) | (frame.t > 6)))
    frame = pd.concat([blank, frame]).sort_values(["id", "t"], kind="stable")
    ours, theirs = (
        imputed(PLAIN, data, panel=True, placebo="all")
        for data in (by_cohort(frame), frame)
    )
    assert_same(ours, theirs)
