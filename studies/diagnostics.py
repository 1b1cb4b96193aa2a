"""`diagnose` on each design and fault: how often its tests reject."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import statsmodels_panelte as pte

from .harness import repeat, stream

FORMULA = "y ~ d | unit + time"
DESIGNS = ("single date", "staggered", "reversible", "continuous")
LASTING = DESIGNS[:2]
#: By fault, the share of the samples that its cells get. Sizes need the most.
FAULTS = {"none": 1, "growing": 1 / 2, "feedback": 1 / 6, "pretrend": 1 / 6}
#: Cells that get a larger share, since their first samples left the size in doubt.
CLOSER = {("reversible", 200, "none"): 4}
#: Periods drawn before the panel starts.
BURN_IN = 3


def noise(rng, shape):
    """Draw errors with an autocorrelation of one half, and a scale for each unit."""
    errors = rng.standard_normal(shape) * np.exp(
        0.25 * rng.standard_normal((shape[0], 1))
    )
    for t in range(1, shape[1]):
        errors[:, t] += 0.5 * errors[:, t - 1]
    return errors


def adoptions(rng, errors, treated, dates, feedback):
    """Treat for good some units on each date; with feedback, those with a bad period."""
    d = np.zeros(errors.shape)
    for date in rng.permutation(dates)[np.arange(treated) % len(dates)]:
        urge = rng.gumbel(size=len(d)) - feedback * errors[:, date - 1]
        d[np.where(d[:, -1] == 1, -np.inf, urge).argmax(), date:] = 1
    return d


def paths(rng, errors, treated, binary, feedback):
    """Draw a persistent treatment for the first units; the others are never treated."""
    d, taste = np.zeros(errors.shape), 0.3 * rng.standard_normal(treated)
    for t in range(1, d.shape[1]):
        last = d[:treated, t - 1]
        urge = taste - feedback * errors[:treated, t - 1]
        if binary:
            d[:treated, t] = rng.random(treated) < expit(urge + last - 0.5)
        else:
            d[:treated, t] = 0.5 * (urge + last + rng.standard_normal(treated))
    return d


@dataclass
class Diagnosed:
    """One design, with some treated units among at least 40 others, and one fault."""

    design: str
    treated: int
    fault: str
    periods: int = 10
    share: float | None = None

    @property
    def label(self):
        return f"{self.design}, {self.treated}, {self.fault}, {self.periods}"

    def draw(self, rng):
        shape = (self.treated + max(self.treated, 40), BURN_IN + self.periods)
        errors, feedback = noise(rng, shape), 0.7 * (self.fault == "feedback")
        if self.design in LASTING:
            dates = [5] if self.design == "single date" else [3, 4, 5, 6, 7]
            d = adoptions(
                rng, errors, self.treated, BURN_IN + np.array(dates), feedback
            )
        else:
            d = paths(rng, errors, self.treated, self.design == "reversible", feedback)
        time = np.arange(shape[1])
        y = errors + d + rng.standard_normal((len(d), 1)) + d.any(axis=1)[:, None]
        y += 0.3 * time
        if self.fault == "growing" and self.design in LASTING:
            y += 0.3 * (d.cumsum(axis=1) - d)
        elif self.fault == "growing":
            y[:, 2:] += 0.5 * (d[:, 1:-1] + d[:, :-2])
        elif self.fault == "pretrend" and self.design in LASTING:
            y += 0.2 * d[:, -1:] * time
        elif self.fault == "pretrend":
            y[:, :-1] += 0.7 * np.diff(d).clip(0)
        elif self.fault == "heterogeneity":  # the longer treated gain more
            y += 3 * d * (d.mean(axis=1, keepdims=True) - 0.5)
        unit, time = np.indices(shape)[:, :, BURN_IN:].reshape(2, -1)
        columns = {"y": y[unit, time], "d": d[unit, time]}
        return pd.DataFrame({"unit": unit, "time": time, **columns})

    def sample(self, number):
        pvalues = pte.diagnose(
            FORMULA, self.draw(stream(self.label, number))
        ).tests.pvalue
        return (pvalues < 0.05).astype(float).mask(pvalues.isna()).to_dict()

    def scores(self, table):
        return {**table.mean(), **table.count().add_suffix(" runs")}

    def run(self, samples, n_jobs):
        samples = max(round(samples * (self.share or FAULTS[self.fault])), 1)
        table = pd.DataFrame(repeat(self.sample, samples, n_jobs, self.label))
        row = {
            "design": self.design,
            "treated": self.treated,
            "periods": self.periods,
            "fault": self.fault,
            "samples": samples,
            **self.scores(table),
        }
        return pd.DataFrame([row])


CELLS = [
    *(
        Diagnosed(design, treated, fault, share=CLOSER.get((design, treated, fault)))
        for fault in FAULTS
        for design in DESIGNS
        for treated in (2, 5, 20, 200)
    ),
    *(Diagnosed(design, 200, "heterogeneity", share=1 / 6) for design in DESIGNS[1:3]),
    *(Diagnosed(design, 40, "none", share=1 / 2) for design in DESIGNS[1:3]),
    *(Diagnosed(design, 100, "feedback", 40, share=1 / 3) for design in DESIGNS[2:]),
]
