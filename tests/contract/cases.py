"""One case for every model. A model added here must pass the whole contract."""

from dataclasses import dataclass, field

import numpy as np

import statsmodels_panelte as pte
from tests.panels import quiet


def make_frame(seed=0, units=160, periods=7, adoption=False):
    """Draw a panel with columns for each role. With `adoption`, treatment never ends."""
    rng = np.random.default_rng(seed)
    frame = pte.simulate.imai_kim(units, periods, heterogeneity=0, rng=seed).drop(
        columns="effect"
    )
    trait = frame.groupby("unit").y.transform("mean")
    frame["z"] = trait + rng.normal(0, 0.2, len(frame))
    frame["v"] = rng.normal(size=len(frame))
    frame["b"] = (frame.y - trait + rng.logistic(size=len(frame)) > 0).astype(int)
    frame["w"] = rng.integers(1, 4, units)[frame.unit]
    frame["region"] = frame.unit // 2
    frame["offer"] = frame.d + frame.v / 2
    if adoption:
        first = np.array([np.inf, periods - 1, np.inf, periods - 2])[frame.unit % 4]
        frame["d"] = 1 * (frame.time >= first)
    frame.attrs.clear()
    return frame


@dataclass
class Case:
    """A call by formula, in which {x} stands for the covariates, and its twin by arrays."""

    name: str
    model: type
    formula: str
    options: dict = field(default_factory=dict)
    arrays: object = None
    outcome: str = "y"
    binary: bool = True
    needs_unique_periods: bool = True
    #: Whether a row that is dropped still supplies lags, so that it is not as if absent.
    lagged: bool = False
    #: Options that remove randomness tied to the ids, for tests that change the ids.
    steady: dict = field(default_factory=dict)
    #: Whether it needs a treatment that never ends, and complete series for the treated.
    adoption: bool = False
    complete: bool = False

    def frame(self, *args, **kwargs):
        """Draw a panel that this case can fit."""
        return make_frame(*args, **kwargs, adoption=self.adoption)

    def may_lack(self, frame):
        """Mark the rows that may be missing without the data being refused."""
        return ~(self.complete & (frame.groupby("unit").d.transform("max") > 0))

    def make(self, frame, x="x", names=None, **options):
        """Build the model, spelling the columns as in `names`."""
        spelling = {name: name for name in ("y", "b", "d", "z", "unit", "time")} | (
            names or {}
        )
        options = {**self.options, **options}
        options = {
            k: v.format(x=x, **spelling) if isinstance(v, str) else v
            for k, v in options.items()
        }
        if "time" in options:
            options["time"] = options["time"].strip("`")
        return self.model.from_formula(
            self.formula.format(x=x, **spelling), frame, **options
        )

    def fit(self, frame, x="x", names=None, fit=None, **options):
        with quiet():
            return self.make(frame, x, names, **options).fit(**(fit or {}))

    def by_arrays(self, frame):
        given = {"exog": frame[["d", "x"]], "unit": frame.unit, "time": frame.time}
        given |= {k: v for k, v in self.options.items() if k not in given}
        return self.model(
            frame[self.outcome], **(given | (self.arrays(frame) if self.arrays else {}))
        )


BOTH = "{y} ~ {d} + {x} | {unit} + {time}"
CASES = [
    Case("fe", pte.FixedEffects, BOTH, binary=False, needs_unique_periods=False),
    Case(
        "iv",
        pte.FixedEffects,
        "{y} ~ [{d} ~ offer] + {x} | {unit} + {time}",
        {},
        lambda f: {"endogenous": f.d, "instruments": f.offer},
        binary=False,
        needs_unique_periods=False,
    ),
    Case(
        "feglm",
        pte.FixedEffectsGLM,
        BOTH.replace("{y}", "{b}"),
        outcome="b",
        binary=False,
        needs_unique_periods=False,
    ),
    Case("re", pte.RandomEffects, BOTH, binary=False, needs_unique_periods=False),
    Case(
        "dpd",
        pte.DynamicPanel,
        "{y} ~ {d} + {x} + lag({y}) | {unit} + {time}",
        binary=False,
        lagged=True,
    ),
    Case(
        "jackknife",
        pte.FixedEffects,
        BOTH,
        {"bias_correction": "jackknife"},
        binary=False,
    ),
    Case(
        "corrected",
        pte.FixedEffectsGLM,
        BOTH.replace("{y}", "{b}"),
        {"bias_correction": "analytical"},
        outcome="b",
        binary=False,
        needs_unique_periods=False,
    ),
    Case(
        "conditional",
        pte.FixedEffectsGLM,
        BOTH.replace("{y}", "{b}"),
        {"conditional": True},
        outcome="b",
        binary=False,
        needs_unique_periods=False,
    ),
    Case(
        "wfe",
        pte.WeightedFE,
        "{y} ~ {d} + {x} | {unit}",
        {"time": "{time}"},
        lambda f: {"effects": "unit"},
        needs_unique_periods=False,
    ),
    Case("did", pte.WeightedFE, BOTH, {"leads": 1}),
    Case(
        "cohorts",
        pte.DifferenceInDifferences,
        BOTH,
        {"placebo": 0},
        binary=False,
        adoption=True,
    ),
    *(
        Case(
            name,
            pte.DifferenceInDifferences,
            BOTH,
            {"estimator": name, "leads": 1, "placebo": 1},
            adoption=True,
            complete=name != "imputation",
        )
        for name in ("imputation", "synthetic", "synthetic_control")
    ),
    Case(
        "hfe", pte.HeterogeneousFE, BOTH + " | {z}", {}, lambda f: {"instruments": f.z}
    ),
    Case(
        "crc",
        pte.CorrelatedRandomCoefficients,
        "{y} ~ {d} | {unit} + {time} | {x}",
        {},
        lambda f: {"exog": f.d, "exog_common": f.x},
        binary=False,
    ),
    Case(
        "gme",
        pte.GeneralizedMundlak,
        BOTH,
        {"estimator": "aipw"},
        needs_unique_periods=False,
        steady={"folds": 1},
    ),
    Case(
        "msm",
        pte.MarginalStructural,
        "{y} ~ {d} | {unit}",
        {"time": "{time}", "propensity": "{d} ~ {x}"},
        lambda f: {"exog": f.d, "propensity": f[["x"]]},
    ),
    Case(
        "pairs",
        pte.MarginalStructural,
        "{y} ~ {d} | {unit}",
        {"time": "{time}", "propensity": "{d} ~ {x}", "estimator": "pairs", "gap": 2},
        lambda f: {"exog": f.d, "propensity": f[["x"]]},
    ),
]
