"""The cluster bootstrap and the jackknife."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..linalg.cluster_sums import ClusterSums
from ..linalg.groups import Groups
from ..panel.data import Panel
from ..support.errors import IdentificationError, PanelDataError, listing
from ..support.parallel import run_jobs
from ..support.storage import Stored
from ..support.types import Array
from .design_matrix import LeastSquares
from .estimate import Estimate, Estimator, Replicator

_BATCHES = 50
_UNIDENTIFIED = "A coefficient is not identified."


@dataclass
class Refit:
    """The replicator that works for any method: run every stage again."""

    estimator: Estimator
    panel: Panel
    clusters: Groups
    names: list[str]

    def reweighted(self, counts: Array) -> Array:
        """Return the parameters on the resampled panel."""
        estimate = self.estimator(self.panel.resample(self.clusters, counts))
        found = dict(zip(estimate.names, estimate.params, strict=True))
        if lost := [name for name in self.names if name not in found]:
            raise IdentificationError(f"{listing(lost, 3)} is not identified.")
        return np.array([found[name] for name in self.names])


class LeastSquaresShortcut(Stored):
    """The `Shortcut` of least squares whose rows and weights do not change with a sample."""

    def replicator(
        self, panel: Panel, estimate: Estimate, clusters: Groups
    ) -> ClusterSums | None:
        """Return a replicator that solves the normal equations from sums by cluster."""
        return regression_sums(estimate, clusters)


def regression_sums(estimate: Estimate, clusters: Groups) -> ClusterSums | None:
    """Sum the normal equations of least squares by cluster; None if they are too large."""
    regression = estimate.regression
    if not isinstance(regression, LeastSquares):
        raise TypeError(
            "Only least squares can be resampled from its normal equations."
        )
    rows = regression.rows
    sums = ClusterSums.build(
        estimate.params,
        regression.design,
        regression.resid,
        regression.weights,
        regression.effects,
        clusters if rows is None else Groups(clusters.codes[rows], clusters.size),
    )
    if sums is not None:
        sums.basis = regression.transform @ sums.basis
    return sums


def _drawn(size: int, seed: int, draw: int) -> Array:
    """Count how often each cluster is drawn. Each draw has a stream of its own."""
    rng = np.random.default_rng([seed, draw])
    return np.bincount(rng.integers(size, size=size), minlength=size)


def _all_but(size: int, left_out: int) -> Array:
    return (np.arange(size) != left_out).astype(np.intp)


def _batch(
    replicator: Replicator, counts: Callable[[int], Array], items: Array
) -> list[Array | str]:
    """Replicate for each item; a failure is returned as its reason."""
    outcomes: list[Array | str] = []
    for item in items:
        try:
            params = replicator.reweighted(counts(int(item)))
            outcomes.append(params if np.isfinite(params).all() else _UNIDENTIFIED)
        except (IdentificationError, PanelDataError, np.linalg.LinAlgError) as error:
            outcomes.append(str(error).split(". ")[0].rstrip(".") + ".")
    return outcomes


def _replicate(
    replicator: Replicator,
    counts: Callable[[int], Array],
    items: Array,
    n_jobs: int | None,
    label: str,
) -> list[Array | str]:
    batches = np.array_split(items, min(len(items), _BATCHES))
    task, sizes = partial(_batch, replicator, counts), [len(b) for b in batches]
    done = run_jobs(task, batches, n_jobs=n_jobs, label=label, sizes=sizes)
    return [outcome for batch in done for outcome in batch]


def _sorted_out(outcomes: list[Array | str]) -> tuple[Array, Counter[str]]:
    """Return the estimates, and count the failures by reason."""
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    return np.array([o for o in outcomes if not isinstance(o, str)]), failures


def bootstrap(
    replicator: Replicator, size: int, reps: int, seed: int, n_jobs: int | None
) -> tuple[Array, Counter[str]]:
    """Resample `size` clusters; return the good draws, and the failures by reason."""
    counts = partial(_drawn, size, seed)
    return _sorted_out(
        _replicate(replicator, counts, np.arange(reps), n_jobs, "bootstrap")
    )


def without_each(
    replicator: Replicator, size: int, left_out: Array, n_jobs: int | None = None
) -> list[Array | str]:
    """Refit without each listed cluster; a failure is returned as its reason."""
    return _replicate(
        replicator, partial(_all_but, size), left_out, n_jobs, "jackknife"
    )


def jackknife(
    replicator: Replicator, size: int, left_out: Array, n_jobs: int | None
) -> tuple[Array, Counter[str]]:
    """Leave out each listed cluster; return the estimates, and the failures."""
    if not hasattr(replicator, "without_each"):
        return _sorted_out(without_each(replicator, size, left_out, n_jobs))
    params = replicator.without_each()[left_out]
    good = np.isfinite(params).all(axis=1)
    return params[good], Counter([_UNIDENTIFIED] * int((~good).sum()))
