"""Invented laws on real panels (Bertrand, Duflo and Mullainathan 2004).

Some units, drawn at random, get a law from a random period on. The outcome is the
real one, so the true effect is zero, and the errors are as unruly as real ones.
"""

import os
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import causaldata
import pandas as pd

import statsmodels_panelte as pte

from .harness import repeat, stream

FORMULA = "y ~ d | unit + time"
TREATED = (1, 2, 3, 5, 10, 20)
REPS = 199
DEMOCRACY = Path(os.environ.get("PANELTE_DATA", "")) / "democracy.csv"


@cache
def panel(name):
    """Return a real outcome, by unit and period."""
    if name == "castle":
        data = causaldata.castle.load_pandas().data[["sid", "year", "l_homicide"]]
    else:
        data = pd.read_csv(DEMOCRACY)[["wbcode2", "year", "y"]].dropna()
    return data.set_axis(["unit", "time", "y"], axis=1).astype(float)


def with_laws(name, treated, rng):
    """Start each law in the middle three fifths of its unit's own periods."""
    data = panel(name)
    spans = data.groupby("unit").time.agg(["min", "max", "size"]).query("size >= 5")
    chosen = spans.iloc[rng.choice(len(spans), treated, replace=False)]
    lengths = chosen["max"] - chosen["min"]
    starts = chosen["min"] + lengths * rng.uniform(0.2, 0.8, treated)
    return data.assign(d=1 * (data.time > data.unit.map(starts)))


@dataclass
class Laws:
    """One panel and one number of treated units."""

    name: str
    treated: int

    def sample(self, number):
        """Return the p-value of each test of the true null; redraw in every other sample."""
        rng = stream(f"{self.name}, {self.treated}", number)
        frame = with_laws(self.name, self.treated, rng)
        found = {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pte.PanelWarning)
            for label, method in (("wfe", pte.wfe), ("fe", pte.fe)):
                res = method(FORMULA, frame).fit()
                found[label] = res.pvalues["d"]
                if label == "fe":
                    crv2 = res.get_robustcov_results("cluster-crv2")
                    found["fe, crv2"] = crv2.pvalues["d"]
                if number % 2 == 0:
                    found[f"{label}, wild"] = res.wild_test(None, REPS, rng).pvalue
                    found[f"{label}, placebo"] = res.placebo_pvalues(REPS, rng)["d"]
        return found

    def run(self, samples, n_jobs):
        """Return the share of samples in which each test keeps the null at 5%."""
        if self.name == "democracy":  # it has thirteen times the rows
            samples = -(-samples // 3)
        label = f"{self.name}, {self.treated} treated"
        pvalues = pd.DataFrame(repeat(self.sample, samples, n_jobs, label))
        kept = (pvalues > 0.05).sum() / pvalues.count()
        row = {"panel": self.name, "treated": self.treated, "samples": samples}
        return pd.DataFrame([row | dict(kept)])


PANELS = ["castle", *["democracy"] * DEMOCRACY.exists()]
CELLS = [Laws(name, treated) for name in PANELS for treated in TREATED]
