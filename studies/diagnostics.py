"""How often each diagnostic, and the difference test, rejects at the 5% level."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

import statsmodels_panelte as pte

from .harness import repeat, stream

FORMULA = "y ~ d + x | unit + time"


def rejections(design, options, extra, number):
    rng = stream(design, number)
    frame = pte.simulate.imai_kim(
        500, trend=0.3, **{"heterogeneity": 0, **options}, rng=rng
    )
    frame["y"] += extra * frame.d * (frame.unit >= 375)
    pvalues = pte.diagnose(FORMULA, frame).tests.pvalue
    # The samples overlap in half of the units.
    fits = {
        "FE": pte.fe(FORMULA, frame, subset=frame.unit < 375).fit(),
        "two-way": pte.wfe(
            FORMULA, frame, design="twoway", subset=frame.unit >= 125
        ).fit(),
    }
    pvalues["difference"] = pte.compare(fits).differences().pvalue.iloc[0]
    return pvalues < 0.05


@dataclass
class Rejections:
    design: str
    options: dict
    #: Added to the effect in the units that only the second fit uses.
    extra: float = 0.0

    def run(self, samples, n_jobs):
        task = partial(rejections, self.design, self.options, self.extra)
        table = pd.DataFrame(repeat(task, samples, n_jobs, self.design))
        return pd.DataFrame([{"design": self.design, **table.mean()}])


CELLS = [
    Rejections("no fault", {}),
    *(
        Rejections(f"{fault} = {size}", {fault: size})
        for fault, size in [
            ("carryover", 0.2),
            ("feedback", 0.2),
            ("pretrend", 0.3),
            ("heterogeneity", 1.0),
            ("heterogeneity", 3.0),
        ]
    ),
    Rejections("samples differ by 0.2", {}, extra=0.6),
]
