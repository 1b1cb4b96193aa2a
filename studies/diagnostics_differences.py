"""How often `differences()` rejects at the 5% level, on samples that overlap."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .harness import repeat, stream

FORMULA = "y ~ d + x | unit + time"


@dataclass
class Rejections:
    design: str
    #: Added to the effect in the units that only the second fit uses.
    extra: float

    def sample(self, number):
        rng = stream(self.design, number)
        frame = pte.simulate.imai_kim(500, trend=0.3, heterogeneity=0, rng=rng)
        frame["y"] += self.extra * frame.d * (frame.unit >= 375)
        first = pte.fe(FORMULA, frame, subset=frame.unit < 375)
        second = pte.wfe(FORMULA, frame, design="twoway", subset=frame.unit >= 125)
        both = pte.compare({"FE": first.fit(), "two-way": second.fit()})
        return both.differences().pvalue.iloc[0] < 0.05

    def run(self, samples, n_jobs):
        rejected = np.mean(repeat(self.sample, samples, n_jobs, self.design))
        row = {"design": self.design, "samples": samples, "rejected": rejected}
        return pd.DataFrame([row])


CELLS = [Rejections("no fault", 0.0), Rejections("samples differ by 0.2", 0.6)]
