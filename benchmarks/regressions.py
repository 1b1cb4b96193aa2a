"""2SLS beside fereg and fixest, and the corrected logits beside the plain one."""

from functools import partial

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import best, panel
from .peers import feols, in_python, in_r, take_turns

TWO_STAGES = "y ~ x + x2 + x3 | unit + time | d ~ z1 + z2"
LOGITS = ("b ~ d + x + x2 + x3 | unit", "b ~ d + x + x2 + x3 | unit + time")


def instrumented(units):
    frame = panel(units, 10, 0, 4)
    z1, z2 = np.random.default_rng(1).standard_normal((2, len(frame)))
    return frame.assign(z1=z1 + frame.d, z2=z2 + frame.d / 2)


def two_stages(frame):
    return pte.fe(TWO_STAGES, frame).fit()


def logit(formula, frame, **options):
    return pte.feglm(formula, frame, time="time", **options).fit()


def run():
    frame, rows = instrumented(100_000), []
    fit = two_stages(frame)
    peers = {
        "fereg": partial(in_python, "fereg", partial(feols, TWO_STAGES)),
        "R fixest": partial(in_r, "fixest", "iv"),
    }
    for name, peer in peers.items():
        if (outcome := take_turns(two_stages, peer, frame)) is None:
            rows.append({"job": "2SLS", "against": f"{name} (skipped: not installed)"})
            continue
        own, seconds, theirs = outcome
        # The peers may list the coefficients in another order.
        gap = np.abs(np.sort(theirs[: len(fit.params)]) - np.sort(fit.params)).max()
        if not gap < 1e-3 * fit.bse.min():
            raise SystemExit(f"{name} differs by {gap:.3g}")
        rows.append({"job": "2SLS", "against": name, "ours": own, "other": seconds})
    small = best(two_stages, instrumented(10_000))[0], best(two_stages, frame)[0]
    label = {"job": "2SLS, 100,000 rows", "against": "ours on ten times the units"}
    rows.append(label | {"ours": small[0], "other": small[1]})
    for formula, effects in zip(LOGITS, ("one effect", "two effects"), strict=True):
        plain = best(logit, formula, frame, most=3)[0]
        for name, options in (
            ("analytical", {"bias_correction": "analytical"}),
            ("jackknife", {"bias_correction": "jackknife"}),
            ("conditional", {"conditional": True}),
        ):
            own = best(partial(logit, **options), formula, frame, most=3)[0]
            label = {"job": f"logit, {effects}, {name}", "against": "the plain logit"}
            rows.append(label | {"ours": own, "other": plain})
    table = pd.DataFrame(rows)
    return table.assign(**{"other / ours": table["other"] / table["ours"]})
