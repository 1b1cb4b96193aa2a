"""Our time beside each installed peer's, from formula and frame to standard errors."""

import importlib
import importlib.util
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

from .common import SIX, best, linked, panel, staggered

FE, LOGIT = f"y ~ {SIX} | unit + time", f"b ~ {SIX} | unit"
FIRMS = "y ~ d + x | unit + firm"


def in_python(package, call, frame):
    if importlib.util.find_spec(package.partition(".")[0]) is None:
        return None
    return best(call, importlib.import_module(package), frame, most=3)


def in_r(package, job, frame):
    probe = ["Rscript", "-e", f"library({package})"]
    if (
        not shutil.which("Rscript")
        or subprocess.run(probe, capture_output=True).returncode
    ):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frame.csv"
        frame.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R"), job, path]
        output = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout
    seconds, *values = map(float, output.splitlines()[-1].split())
    return seconds, values


def feols(formula, module, frame):
    fit = module.feols(formula, frame, vcov={"CRV1": "unit"}, fixef_rm="none")
    return [*fit.coef(), *fit.se()]


def logit(module, frame):
    return module.feglm(LOGIT, frame, family="logit", vcov={"CRV1": "unit"}).coef()


def panel_ols(module, frame):
    model = module.PanelOLS.from_formula(
        f"y ~ {SIX} + EntityEffects + TimeEffects", frame.set_index(["unit", "time"])
    )
    fit = model.fit(cov_type="clustered", cluster_entity=True)
    return fit.params[fit.std_errors.index]


def callaway(module, frame):
    model = module.CallawaySantAnna(control_group="not_yet_treated")
    fit = model.fit(frame, "y", "unit", "time", "first", aggregate="event_study")
    return [
        row["effect"] for e, row in sorted(fit.event_study_effects.items()) if e >= 0
    ]


def like_fixest(call):
    return {name: partial(in_python, name, call) for name in ("fereg", "pyfixest")}


def jobs():
    """Yield (job, frame, our call, peers, the call to check against if another)."""
    large = panel(100_000, 10, 0.1, 6)
    peers = like_fixest(partial(feols, FE)) | {
        "R fixest": partial(in_r, "fixest", "fe"),
        "linearmodels": partial(in_python, "linearmodels", panel_ols),
    }
    yield "fe, 900,000 rows", large, lambda f: pte.fe(FE, f).fit(), peers, None
    peers = {"fereg": peers["fereg"]}
    shuffled = large.sample(frac=1, random_state=0)
    yield "fe, the rows shuffled", shuffled, lambda f: pte.fe(FE, f).fit(), peers, None
    peers = like_fixest(logit) | {"R fixest": partial(in_r, "fixest", "feglm")}
    yield "feglm, 900,000 rows", large, lambda f: pte.feglm(LOGIT, f).fit(), peers, None
    peers = like_fixest(partial(feols, FIRMS))
    yield (
        "fe, 100,000 x 10,000 effects",
        linked(100_000, 10_000),
        lambda f: pte.fe(FIRMS, f).fit(),
        peers,
        None,
    )
    yield (
        "wfe within, 4,000 x 20",
        panel(4000, 20, 0, 6),
        lambda f: pte.wfe(f"y ~ {SIX} | unit", f).fit(),
        {"R wfe": partial(in_r, "wfe", "within")},
        None,
    )
    small, plain = panel(1000, 20, 0, 6), "y ~ d | unit + time"
    yield (
        "wfe DiD, 1,000 x 20",
        small,
        lambda f: pte.wfe(FE, f).fit(),
        {"R wfe": partial(in_r, "wfe", "did")},
        lambda f: pte.wfe(plain, f).fit(),
    )
    yield (
        "wfe, 4 lags and leads, 1,000 x 20",
        small,
        lambda f: pte.wfe(plain, f, lags=4, leads=4).fit(),
        {"PanelMatch": partial(in_r, "PanelMatch", "event")},
        None,
    )
    yield (
        "wfe, every horizon, 50,000 x 20",
        staggered(50_000, 20),
        lambda f: pte.wfe(plain, f, leads="all", controls="not_yet").fit(),
        {"diff-diff": partial(in_python, "diff_diff", callaway)},
        None,
    )


def take_turns(call, peer, frame):
    """Return our median time, the peer's, and its answer; None without the peer.

    A machine's speed drifts, so the two alternate: 15 rounds, or ten seconds.
    """
    times, end = [], time.perf_counter() + 10
    while len(times) < 15 and time.perf_counter() < end:
        if (outcome := peer(frame)) is None:
            return None
        times.append((best(call, frame, most=3)[0], outcome[0]))
    return *np.median(times, axis=0), np.asarray(outcome[1])


def run():
    rows = []
    for job, frame, call, peers, checked in jobs():
        fit = (checked or call)(frame)
        for name, peer in peers.items():
            row = {"job": job, "ours (s)": np.nan, "peer": name}
            if (outcome := take_turns(call, peer, frame)) is None:
                row["peer"] += " (skipped: not installed)"
            else:
                ours, seconds, theirs = outcome
                own, errors = np.r_[fit.params, fit.bse], np.r_[fit.bse, fit.bse]
                gap = np.abs(
                    (theirs - own[: len(theirs)]) / errors[: len(theirs)]
                ).max()
                if not gap < 1e-3:
                    raise SystemExit(
                        f"{job}: {name} differs by {gap:.3g} standard errors"
                    )
                row |= {
                    "ours (s)": ours,
                    "peer (s)": seconds,
                    "peer / ours": seconds / ours,
                    "gap / SE": gap,
                }
            rows.append(row)
    return pd.DataFrame(rows)
