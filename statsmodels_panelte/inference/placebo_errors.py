"""The covariance ``cov_type="placebo"``. See `placebo` for its formula."""

import numpy as np

from ..columns.ids import Factor
from ..support.cautions import Caution, Cure, caution
from ..support.errors import (
    FewClustersWarning,
    IdentificationError,
    PanelDataError,
    listing,
)
from ..support.types import Array
from .clustered import Inference
from .covariance import Covariance, DegreesOfFreedom
from .placebo import placebo_variance

#: From this many treated clusters on, their own residuals are the safer guide.
MANY_TREATED = 10


@caution(FewClustersWarning)
def too_few_placebos(effects: list[str]) -> str:
    """Some effects have too few controls for placebos."""
    return (
        f"There are fewer than two controls behind {listing(effects)}, which is too few "
        "for placebos. Those standard errors are the default ones."
    )


@caution(FewClustersWarning)
def placebos_with_many_treated(count: int, column: str, cure: Cure) -> str:
    """Placebo errors were asked for, though the treated can show their own noise."""
    return (
        f"There are {count:,} treated clusters in {column!r}. Placebo errors assume that "
        "they are as noisy as controls of their size, and leave out how effects differ "
        f"among them. With this many, {cure} is safer."
    )


def _sizes(given: Inference, clusters: Factor) -> Array | None:
    """Return each used cluster's `size`: its one value, or the sum over its units."""
    if given.request.size is None:
        return None
    panel, (name, column) = given.panel, given.request.size
    values = column[panel.rows]
    if (odd := ~(values > 0) | np.isinf(values)).any():
        raise PanelDataError(
            f"`size` must be positive in every row that is used, but {name!r} holds "
            f"{values[odd.argmax()]:g}. Fill in those rows, or leave them out with `subset`."
        )
    influence, units = given.estimate.influence, panel.unit
    by_score = units.mean(values)[units.codes[influence.rows]]
    used = influence.on_scores(clusters)
    if clusters.crossed(panel.periods).varies(values).any():
        return used.sum(by_score)
    return used.mean(by_score)


def placebo(given: Inference) -> Covariance:
    """Compute "placebo". Parameters that have no placebos keep their default errors."""
    (clusters,), estimate = given.requested(), given.estimate
    used = given.used(clusters)
    if estimate.placebos is None or estimate.correction is None:
        raise PanelDataError(
            "cov_type='placebo' needs a difference in differences, whose controls can "
            "stand in for its treated units, and clusters of whole units. Use "
            "cov_type='cluster'."
        )
    effects = np.array(estimate.causal_positions)
    found = placebo_variance(estimate.placebos, used, effects, _sizes(given, clusters))
    if not len(own := found.parameters):
        raise IdentificationError(
            f"cov_type='placebo' needs two or more control clusters in {clusters.name!r} "
            "that are seen in the treated units' periods. Use cov_type='cluster'."
        )
    size, warnings = len(estimate.params), list[Caution]()
    matrix, df = np.zeros((size, size)), np.zeros(size)
    if len(own) < size:
        default = estimate.correction.clustered(estimate, used)
        assert default.effective_df is not None
        matrix, df = default.matrix, default.effective_df.each.copy()
        matrix[own], matrix[:, own] = 0, 0
        if lacking := [estimate.names[j] for j in np.setdiff1d(effects, own)]:
            warnings.append(too_few_placebos(lacking))
    matrix[np.ix_(own, own)], df[own] = found.matrix, found.df
    if (treated := given.treated(clusters)) >= MANY_TREATED:
        cure = Cure(cov_type="cluster")
        warnings.append(placebos_with_many_treated(treated, clusters.name, cure))
    description = (
        f"Standard errors are from placebos, which treat each control {clusters.name} in "
        "turn. They assume that the treated are as noisy as controls of their size."
    )
    facts = {"Clusters": f"{used.size:,}"}
    return Covariance(
        matrix,
        used.size - 1,
        "placebo",
        description,
        facts,
        warnings,
        effective_df=DegreesOfFreedom(df),
    )
