"""The first choice of `diagnose`: whether it covers, and whether its calls run."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

import statsmodels_panelte as pte

from .diagnostics import FORMULA, LASTING, Diagnosed
from .harness import stream

#: The errors have an autocorrelation of one half, so this formula is the true model.
LAGGED = "y ~ d + lag(d) + lag(y) | unit + time"
EVENT_STUDIES = ("did", "synthetic did", "wfe with leads")
#: In one sample of this many, the summary is printed and every standing call is run.
RUN_EVERY = 10


@dataclass
class Advised(Diagnosed):
    """A design of the study of the tests, or one of two variants.

    With "dose", each adopter's treatment is multiplied by a number from 1 to 3. With
    "lagged outcome", the formula is `LAGGED`.
    """

    variant: str = ""

    def draw(self, rng):
        data = super().draw(rng)
        if self.variant == "dose":
            dose = data.d * rng.uniform(1, 3, data.unit.max() + 1)[data.unit]
            data = data.assign(y=data.y + dose - data.d, d=dose)
        return data

    def truth(self, method, fit):
        """Return a method's own estimand, or NaN if the fault breaks its assumptions."""
        if self.fault == "none":
            return 1.0
        dynamic = method == "msm" or "(y" in fit.model.formula
        if self.fault == "feedback" and dynamic:
            return 1.0
        if self.fault == "growing" and method in EVENT_STUDIES:
            after = fit._event_study.after("").values()
            times, switchers = np.array([(h.time, h.switchers) for h in after]).T
            growth = 0.3 if self.design in LASTING else 0.5
            return 1 + growth * np.average(times, weights=switchers)
        if self.fault == "growing" and method == "fe with lags":
            return 2.0
        return np.nan

    def sample(self, number):
        data = self.draw(stream(self.label, number))
        found = pte.diagnose(
            LAGGED if self.variant == "lagged outcome" else FORMULA, data
        )
        row = dict.fromkeys(["covered", "calls", "failed", "disagreed"], np.nan)
        row["first"] = (first := found.recommended) or "none"
        if first:
            verdict = found._judged[first]  # `estimates` would fit the others too
            if not np.isnan(truth := self.truth(first, verdict.fit)):
                low, high = verdict.effect[["ci_low", "ci_high"]]
                row["covered"] = float(low <= truth <= high)
        if number % RUN_EVERY == 0:
            calls = found.recommendations.query("standing")["call"]
            row["calls"], row["failed"] = len(calls), sum(fails(c, data) for c in calls)
            row["disagreed"] = float("disagree" in repr(found))
        return row

    def scores(self, table):
        first = table["first"].value_counts(normalize=True)
        return {
            "variant": self.variant,
            "first": first.index[0],
            "chosen": first.iloc[0],
            "valid": table["covered"].count(),
            "coverage": table["covered"].mean(),
            "printed": table["calls"].count(),
            **table[["disagreed", "calls", "failed"]].sum().astype(int),
        }


def fails(call, data):
    with warnings.catch_warnings(action="ignore", category=pte.PanelWarning):
        try:
            effects = eval(call, {"pte": pte, "data": data}).effects()
        except ValueError:
            return True
    return not np.isfinite(effects.to_numpy()).all()


CELLS = [
    replace(cell, share=cell.share or 1)
    for cell in (
        Advised("single date", 1, "none"),
        Advised("single date", 2, "none"),
        Advised("staggered", 2, "none"),
        Advised("staggered", 5, "none"),
        Advised("staggered", 20, "none"),
        Advised("staggered", 200, "growing"),
        Advised("staggered", 20, "none", variant="dose"),
        Advised("reversible", 20, "none", share=3),
        Advised("reversible", 200, "growing"),
        Advised("reversible", 200, "feedback"),
        Advised("continuous", 200, "none", share=3),
        Advised("continuous", 200, "feedback"),
        Advised("reversible", 200, "feedback", variant="lagged outcome"),
        Advised("continuous", 40, "feedback", 40, variant="lagged outcome"),
    )
]
