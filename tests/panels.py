"""Random panels, and small helpers that the tests share."""

import contextlib
import warnings

import numpy as np
import pandas as pd

import statsmodels_panelte as pte

RAW = {"use_correction": False}


def random_panel(seed, units=12, periods=6, gaps=0.15):
    """Draw a shuffled panel with gaps, reversals, unit weights and larger clusters."""
    rng = np.random.default_rng(seed)
    unit, time = (index.ravel() for index in np.indices((units, periods)))
    trait = rng.normal(size=units)[unit]
    d = (trait / 2 + rng.normal(size=len(unit)) > 0).astype(int)
    x, z = rng.normal(size=(2, len(unit))) + trait / 2
    y = trait + time / 3 + x + (1 + trait) * d + rng.normal(size=len(unit))
    frame = pd.DataFrame({"unit": unit, "time": time, "y": y, "d": d, "x": x, "z": z})
    frame["w"] = rng.integers(1, 4, units)[unit]
    frame["region"] = unit // 2
    frame = frame[rng.random(len(frame)) >= gaps]
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def repeated(frame, counts, by="unit"):
    """Repeat each level of `by` as often as `counts` says, under new unit ids."""
    copies = [
        frame[frame[by].map(counts) > k].assign(unit=lambda f, k=k: f.unit + 10**6 * k)
        for k in range(int(max(counts)))
    ]
    return pd.concat(copies, ignore_index=True)


@contextlib.contextmanager
def quiet():
    """Silence our own warnings, which tiny panels rightly draw."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pte.PanelWarning)
        yield


@contextlib.contextmanager
def warned(text):
    """Require one of our warnings to match `text`, and let the others pass."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pte.PanelWarning)
        yield
    messages = [str(warning.message) for warning in caught]
    assert pd.Series(messages, dtype=object).str.contains(text).any(), messages


def flat(summary):
    """Return a summary's text on one line, with single spaces."""
    return " ".join(str(summary).split())
