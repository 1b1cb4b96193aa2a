"""Known calendars, spelt in the many ways that files spell them."""

import itertools

import numpy as np
import pandas as pd

ROMAN = ("I", "II", "III", "IV")
SEPARATORS = ("", " ", "-", "/", ".", "_")
YEARS = ("{y}", "{yy:02}", "'{yy:02}", "FY{yy:02}", "Y{y}")
#: By the number of periods in a year, the spellings of the period within it.
PARTS = {
    2: ("H{k}", "{k}H", "S{k}", "{k}"),
    4: (
        "Q{k}",
        "{k}Q",
        "q{k:02}",
        "{k}",
        "{k:02}",
        "{roman}",
        "Q{roman}",
        "Quarter {k}",
    ),
    12: ("m{k}", "M{k:02}", "{k}m", "{k}", "{k:02}", "{month:.3}", "{month}"),
    52: ("w{k}", "W{k:02}", "wk {k}", "{k:02}"),
}
WHOLE_YEARS = (
    *YEARS,
    "{y}/{next:02}",
    "{yy:02}/{next:02}",
    "{yy:02}{next:02}",
    "{y}{next:02}",
    "{y}-{next:02}",
    "{y}-{after}",
    "yr{yy}",
)
DAYS = [
    sep.join(order).format(Y=year, M=month, D="%d")
    for order in (("{Y}", "{M}", "{D}"), ("{D}", "{M}", "{Y}"), ("{M}", "{D}", "{Y}"))
    for year in ("%Y", "%y")
    for month in ("%m", "%b")
    for sep in SEPARATORS[:5]
]
MONTHS = pd.date_range("2001-01-01", periods=12, freq="MS").strftime("%B")
LAYOUTS = [(1, layout) for layout in WHOLE_YEARS] + [
    (cycle, sep.join(pair))
    for cycle, parts in PARTS.items()
    for year, part, sep in itertools.product(YEARS, parts, SEPARATORS)
    for pair in ((year, part), (part, year))
]


def spell(layout, year, k):
    return layout.format(
        y=year,
        yy=year % 100,
        next=(year + 1) % 100,
        after=year + 1,
        k=k,
        roman=ROMAN[(k - 1) % 4],
        month=MONTHS[(k - 1) % 12],
    )


def draw(rng):
    """Return a layout, and the labels of a calendar in their true order."""
    size = rng.choice([4, 5, 8, 13, 30])
    steps = np.arange(size) * rng.choice([1, 1, 1, 2, 3])
    if size > 5 and rng.random() < 0.3:
        steps = np.delete(steps, rng.integers(1, size - 1))
    year = rng.choice([1968, 1985, 1997, 1999, 2000, 2001, 2009, 2011, 2019])
    kind = rng.random()
    if kind < 0.2:
        layout = DAYS[rng.integers(len(DAYS))]
        start = pd.Timestamp(year, 1, 1) + pd.Timedelta(days=rng.integers(365))
        days = pd.date_range(start, periods=90, freq=rng.choice(["D", "W", "MS", "QE"]))
        return layout, list(days[steps].strftime(layout))
    cycle, layout = LAYOUTS[rng.integers(len(WHOLE_YEARS if kind < 0.3 else LAYOUTS))]
    years, parts = np.divmod(rng.integers(cycle) + steps[steps < 30 * cycle], cycle)
    return layout, [
        spell(layout, year + y, k + 1) for y, k in zip(years, parts, strict=True)
    ]
