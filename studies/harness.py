"""Running one cell of a study, and summarising its samples."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

import statsmodels_panelte as pte


@dataclass
class Cell:
    """One design, and the estimators to try on it.

    `draw` maps a Generator to a frame with ``attrs["effects"]``. Each of `fits`
    maps that frame to a results object, or to a table like ``effects()``; the
    rows named in ``attrs["effects"]`` are scored.
    """

    design: str
    draw: Callable
    fits: dict[str, Callable]

    def sample(self, number):
        frame = self.draw(stream(self.design, number))
        rows = []
        for name, fit in self.fits.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", pte.PanelWarning)
                try:
                    table = fit(frame)
                except pte.IdentificationError:
                    continue
            table = table.effects() if hasattr(table, "effects") else table
            warned = any(issubclass(w.category, pte.PanelWarning) for w in caught)
            for effect, truth in frame.attrs["effects"].items():
                if effect in table.index:
                    row = table.loc[effect]
                    covered = row.ci_low <= truth <= row.ci_high
                    rows.append(
                        (
                            name,
                            effect,
                            row.estimate - truth,
                            row.std_err,
                            covered,
                            warned,
                        )
                    )
        return rows

    def run(self, samples, n_jobs):
        columns = ["estimator", "effect", "error", "se", "covered", "warned"]
        rows = [
            row
            for rows in repeat(self.sample, samples, n_jobs, self.design)
            for row in rows
        ]
        groups = pd.DataFrame(rows, columns=columns).groupby(columns[:2], sort=False)
        table = groups.agg(
            bias=("error", "mean"),
            RMSE=("error", lambda error: np.sqrt(np.mean(error**2))),
            SD=("error", "std"),
            SE=("se", "mean"),
            coverage=("covered", "mean"),
            warned=("warned", "mean"),
            fits=("error", "size"),
        ).reset_index()
        table.insert(0, "design", self.design)
        return table


def stream(design, number):
    """Return the generator of one sample, the same wherever it runs."""
    return np.random.default_rng([zlib.crc32(design.encode()), number])


def repeat(task, samples, n_jobs, label):
    """Run ``task(0)``, ``task(1)``, ... on joblib's active backend, with a progress bar."""
    runner = Parallel(n_jobs=n_jobs, return_as="generator")
    results = runner(delayed(task)(number) for number in range(samples))
    return list(tqdm(results, total=samples, desc=label, leave=False))
