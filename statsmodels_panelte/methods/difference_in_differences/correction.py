"""The default standard errors: corrected for few treated clusters, or from placebos.

This is the rule of `inference.treated_shares`, with two additions. A control cluster's
influence is scaled for its share of the controls, as a treated cluster's is for its share
of the treated, so that the errors also hold when the controls are few. And an effect that
rests on one treated cluster, whose own noise no residual shows, takes it from placebos.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...inference.cautions import FEW_CLUSTERS, few_clusters_corrected
from ...inference.covariance import Covariance, OverlappingDegreesOfFreedom
from ...inference.estimate import Estimate
from ...inference.placebo import PlaceboVariance, placebo_variance
from ...inference.treated_shares import DOMINANT, WHOLE, satterthwaite_df
from ...linalg.groups import Groups
from ...partitions.errors import NeedsRows
from ...stages.switchers.clustering import (
    borrow_variance,
    lone_switcher_without_placebos,
    say_placebos_were_used,
)
from ...support.cautions import Caution, Cure
from ...support.storage import Stored
from ...support.types import Array


def _shares(clusters: Groups, mass: Array) -> Array:
    """Return each cluster's share of one column; zeros if the column has no mass."""
    mass = np.abs(clusters.sum(mass))
    return mass / total if (total := mass.sum()) > 0 else mass


def _degrees_of_freedom(treated: Array, controls: Array) -> float:
    """Return the treated clusters' degrees of freedom, or Welch's if those are fewer.

    The arguments are the clusters' shares. A single control adds no degrees of freedom.
    """
    own = satterthwaite_df(treated[treated > 0, None])[0]
    if not 0 < controls.max() < DOMINANT:
        return own
    each = np.array([own, satterthwaite_df(controls[controls > 0, None])[0]])
    variances = np.array([treated @ treated, controls @ controls])
    return min(own, variances.sum() ** 2 / np.sum(variances**2 / each))


def _add_own_noise(matrix: Array, found: PlaceboVariance) -> None:
    """Raise the variances of the effects with one treated cluster to those of placebos.

    `matrix` has only their controls' part. That part is kept, since it is what they share
    with the other effects, unless there are no others.
    """
    block = np.ix_(found.parameters, found.parameters)
    if len(found.parameters) == len(matrix) and found.cohorts == 1:
        matrix[block] = found.matrix
        return
    wanted = found.matrix.diagonal()
    lacking = (wanted - matrix[block].diagonal()).clip(0)
    scale = np.sqrt(np.divide(lacking, wanted, out=0 * wanted, where=wanted > 0))
    matrix[block] += found.matrix * np.outer(scale, scale)


@dataclass(eq=False)
class CohortCorrection(Stored):
    """The `Correction` of a difference in differences.

    Attributes
    ----------
    treated, controls : ndarray
        Each score's (rows) weight among the treated, and among the controls, behind each
        parameter (columns). A column of `controls` is zero if that is not known.
    hidden : ndarray or None
        What is added to the scores first; see `CellEffects.hidden_influence`.
    """

    explanation = (
        "They are corrected for having few or unequal clusters among the treated or the "
        "controls, and tests use Satterthwaite's degrees of freedom (df)."
    )

    treated: Array
    controls: Array
    hidden: Array | None = None

    def clustered(self, estimate: Estimate, clusters: Groups) -> Covariance:
        """Return the covariance, given the clusters of the estimate's scores."""
        scaled = estimate.influence.by(clusters)
        if self.hidden is not None:
            scaled = scaled + clusters.sum(self.hidden)
        profiles = np.empty_like(scaled)
        df, spread, largest = np.ones((3, len(estimate.params)))
        for j, column in enumerate(scaled.T):
            h = _shares(clusters, self.treated[:, j])
            controls = _shares(clusters, self.controls[:, j])
            leverage = np.maximum(h * (h < WHOLE), controls * (controls < DOMINANT))
            column /= np.sqrt(1 - leverage)
            spread[j], largest[j] = np.sqrt(h @ h + controls @ controls), h.max()
            if controls.max() >= DOMINANT and largest[j] < WHOLE:
                # A single control is taken to be as noisy as the treated clusters.
                column *= spread[j] / np.sqrt(h @ h)
            df[j], profiles[:, j] = _degrees_of_freedom(h, controls), h**2
        result = Covariance(scaled.T @ scaled, clusters.size - 1, "", "")
        name = getattr(clusters, "name", "cluster")
        if clusters.size < FEW_CLUSTERS:
            result.warnings.append(few_clusters_corrected(clusters.size, name))
        if len(lone := np.flatnonzero(largest >= WHOLE)):
            if estimate.placebos is None:
                raise NeedsRows(
                    f"{estimate.names[lone[0]]} rests on one treated {name}, and takes "
                    "its standard error from placebos on the controls"
                )
            found = placebo_variance(estimate.placebos, clusters, lone)
            if len(own := found.parameters):
                _add_own_noise(result.matrix, found)
                df[own], profiles[:, own] = found.df, found.controls
                say_placebos_were_used(result, own.tolist(), estimate, name)
            if rest := np.setdiff1d(lone, own).tolist():
                borrow_variance(result, rest, spread, estimate.causal, name)
        overlap = profiles.T @ profiles
        overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
        result.effective_df = OverlappingDegreesOfFreedom(df.round(8), overlap, spread)
        return result

    def warnings_without(self, estimate: Estimate, clusters: Groups) -> list[Caution]:
        """Warn of effects that rest on one cluster, when this correction is not used."""
        lone = [
            name
            for name, mass in zip(estimate.causal, self.treated.T, strict=True)
            if _shares(clusters, mass).max() >= WHOLE
        ]
        cure = Cure(cov_type="cluster")
        return [lone_switcher_without_placebos(lone, cure)] if lone else []

    def joined(self, parts: Sequence["CohortCorrection"]) -> "CohortCorrection":
        """Return the correction of a frame, given those of its partitions in order."""
        hidden = None
        if any(part.hidden is not None for part in parts):
            each = [0 * p.treated if p.hidden is None else p.hidden for p in parts]
            hidden = np.vstack(each)
        return CohortCorrection(
            np.vstack([part.treated for part in parts]),
            np.vstack([part.controls for part in parts]),
            hidden,
        )
