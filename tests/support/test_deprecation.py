import inspect

import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.support.deprecation import renamed_argument


@renamed_argument("draws", "reps", since="0.3")
def resample(reps=999):
    return reps


def test_the_old_name_works_and_warns_at_the_callers_line():
    with pytest.warns(FutureWarning, match="called `reps` since release 0.3") as caught:
        assert resample(draws=5) == 5
    assert caught[0].filename == __file__


def test_the_new_name_is_silent_and_is_the_one_shown():
    assert resample(reps=5) == resample(5) == 5
    assert list(inspect.signature(resample).parameters) == ["reps"]


def test_both_names_are_refused():
    with pytest.raises(pte.PanelDataError, match="Remove `draws`"):
        resample(draws=5, reps=6)
