"""However a calendar is spelt, its order is found or refused; it is never another."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from statsmodels_panelte.columns.calendar import read_calendar
from tests.columns.spellings import draw


def verdict(column):
    calendar = read_calendar(column[::-1], "time")
    if calendar.disorder or calendar.order_warning:
        return "told"
    right = (calendar.periods.codes[::-1] == np.arange(len(column))).all()
    return "right" if right else "wrong"


@pytest.mark.slow
def test_any_spelling_gives_the_right_order_or_says_that_it_cannot():
    rng, counts = np.random.default_rng(0), Counter()
    for _ in range(400):
        layout, labels = draw(rng)
        if len(set(labels)) < len(labels):
            continue
        text = pd.Series(labels)
        forms = [text, text.astype(pd.CategoricalDtype(sorted(labels), ordered=True))]
        if text.str.fullmatch(r"[1-9]\d*").all():
            forms.append(text.astype(int))
        for column in forms:
            counts[found := verdict(column)] += 1
            assert found != "wrong", (layout, column)
    assert counts["right"] > 0.9 * counts.total()


@pytest.mark.parametrize(
    "numbers",
    [
        [1099, 1199, 1299, 100, 200, 300, 400],
        [991101, 991201, 101, 201, 301, 401, 501],
        [9798, 9899, 9900, 1, 102, 203],
        [97, 98, 99, 1, 2, 3, 4],
        [3.1999, 4.1999, 1.2, 2.2],
    ],
)
def test_dates_that_a_file_reader_took_for_numbers(numbers):
    assert verdict(pd.Series(numbers)) != "wrong"


@pytest.mark.parametrize("years", [(9, 10, 11), (98, 99, 100)])
def test_years_of_unequal_length(years):
    labels = pd.Series([f"Q{k}{year}" for year in years for k in range(1, 5)])
    assert verdict(labels) != "wrong"


def test_plain_numbers_keep_their_own_order_without_a_word():
    rng = np.random.default_rng(0)
    for _ in range(300):
        start = rng.choice([0, 1, 70, 100, 480, 1960, 18_000, 21_900, 41_000])
        span, size = rng.choice([12, 60, 400]), rng.choice([4, 6, 12])
        numbers = start + np.sort(rng.choice(span, size, replace=False))
        assert verdict(pd.Series(numbers)) == "right", numbers


def test_months_after_a_point_have_no_order():
    assert read_calendar(pd.Series([2001.9, 2001.1, 2001.11, 2001.12]), "t").disorder
