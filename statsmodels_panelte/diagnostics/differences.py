"""Differences between fits, from their joint influence functions."""

from collections.abc import Mapping
from functools import reduce
from itertools import combinations

import numpy as np
import pandas as pd

from ..base.event_results import EventStudyResults
from ..base.results import PanelResults
from ..inference.cautions import effective_clusters
from ..inference.clusters import Clustering
from ..inference.covariance_types import CLUSTERED
from ..inference.hypotheses import effect_table
from ..linalg.groups import Groups
from ..support.cautions import warn
from ..support.errors import PanelDataError, listing, show, suggestion
from ..support.options import number
from . import cautions

#: A difference below this share of the standard errors is rounding error.
_SAME = 1e-8
#: An effective number of clusters below this counts as a single cluster.
_LONE = 1.5


def chosen_effect(
    name: str, fit: PanelResults, choice: str | Mapping[str, float] | None
) -> tuple[str, pd.Series]:
    """Return a label for the effect to compare, and its weights on the parameters."""
    if choice is None:
        estimate = fit._estimate
        choice = estimate.about.headline or estimate.causal[0]
    if not isinstance(choice, str | Mapping) or not choice:
        raise PanelDataError(
            f"Choose for {name!r} a parameter, or a dict of weights; got {show(choice)}."
        )
    weights = dict(choice) if isinstance(choice, Mapping) else {choice: 1.0}
    for effect, weight in weights.items():
        number(f"the weight of {effect}", weight)
        if effect not in fit.params.index:
            raise PanelDataError(
                f"{name!r} has no parameter {show(effect)}. "
                + suggestion(effect, fit.params.index)
            )
    first, last = next(iter(weights)), list(weights)[-1]
    label = first if weights == {first: 1} else f"weighted sum of {first} to {last}"
    if len(weights) == 1 and weights[first] != 1:
        label = f"{weights[first]:g} * {first}"
    if len(weights) > 1 and np.isclose(sum(weights.values()), 1):
        label = f"average of {first} to {last}"
    return label, pd.Series(weights, dtype=float)


def _check(fits: Mapping[str, PanelResults]) -> None:
    """Refuse fits whose units cannot be aligned, and warn of errors that differ."""
    for name, fit in fits.items():
        if not fit._panel.has_units:
            raise PanelDataError(
                f"{name!r} has no units to align by. Fit it with unit=."
            )
        if fit._estimate.covariance is not None:
            raise PanelDataError(
                f"{name!r} has {fit.cov_type} standard errors, and no joint covariance with "
                "other fits. Leave it out."
            )
        if "analytic" in fit._estimate.about.caveats:
            warn(cautions.difference_errors_too_small(name))
        if len(fit._request.ids) > 1 or fit._request.kind == "hac-groupsum":
            warn(cautions.difference_ignores_correlation(name))
    columns = {fit._panel.unit.name for fit in fits.values()} - {"unit"}
    if len(columns) > 1:
        raise PanelDataError(
            f"The fits have different units: {listing(sorted(columns))}. Give them one unit=."
        )
    if len({fit._panel.unit.levels.dtype.kind in "iuf" for fit in fits.values()}) > 1:
        raise PanelDataError(
            "The units are numbers in one fit and text in another, so they cannot be "
            "aligned. Give the unit column one type."
        )


def _clusters(fits: Mapping[str, PanelResults], units: pd.Index) -> pd.Series | None:
    """Return each unit's cluster, if any of the fits is clustered above the unit."""
    maps = {}
    for name, fit in fits.items():
        if fit._request.kind in CLUSTERED and len(fit._request.ids) == 1:
            unit, (ids,) = fit.model._source.units(name), fit._request.ids
            known = np.flatnonzero((unit.codes >= 0) & (ids.codes >= 0))
            unit, ids = unit.select(known), ids.select(known)
            if not unit.nested_in(ids):
                raise PanelDataError(
                    f"The clusters {ids.name!r} of {name!r} cut across units. For differences, "
                    "cluster by unit or above."
                )
            if ids.size < unit.size:
                maps[name] = pd.Series(
                    ids.levels[ids.codes[unit.first]], unit.levels
                ).reindex(units)
    if not maps:
        return None
    table = pd.DataFrame(maps)
    if (table.nunique(axis=1) != 1).any():
        raise PanelDataError(
            f"The clusters of {listing(maps)} do not give every unit of the fits one cluster. "
            "Fit all with the same `groups`."
        )
    return reduce(pd.Series.combine_first, maps.values())


def _effective_treated_clusters(
    fit: PanelResults, weights: pd.Series, clusters: pd.Series | None
) -> float:
    """Return the effective number of treated clusters behind a sum of parameters."""
    panel, estimate, unit = fit._panel, fit._estimate, fit._panel.unit
    owners = Groups(np.arange(unit.size), unit.size)
    if clusters is not None:
        owners = Groups.of(pd.factorize(clusters.reindex(unit.levels))[0] + 1)
    by_row = Groups(unit.expand(owners.codes), owners.size)
    counts: list[float] = [owners.size]
    if effects := [name for name in weights.index if name in estimate.causal]:
        counts = [Clustering(panel, estimate, fit._request).treated(by_row)]
        study = isinstance(fit, EventStudyResults) and fit._event_study is not None
        if study and (mass := fit._switchers_by_unit(effects)) is not None:
            counts = [int(np.count_nonzero(owners.sum(mass.sum(axis=1))))]
        if (
            parts := estimate.working_variances(estimate.influence.on_scores(by_row))
        ) is not None:
            own = [estimate.causal.index(name) for name in effects]
            counts.append(effective_clusters(parts[:, own]).max())
    if (df := fit._covariance.effective_df) is not None:
        contrast = weights.reindex(fit.params.index, fill_value=0.0).to_numpy()
        counts.append(df.of(contrast) + 1)
    return min(counts)


def differences(
    fits: Mapping[str, PanelResults],
    effects: Mapping[str, str | Mapping[str, float]],
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the first effect less the second, for every pair of fits.

    With a_g and b_g the two effects' influence functions summed over cluster g, and M
    the smaller of their effective numbers of treated clusters, the variance is::

        M / (M - 1) * sum_g (a_g - b_g)^2
    """
    _check(fits)
    labels, chosen, values, columns = {}, {}, {}, []
    for name, fit in fits.items():
        labels[name], weights = chosen_effect(name, fit, effects.get(name))
        chosen[name], values[name] = weights, fit.params[weights.index] @ weights
        columns.append(fit.influence[weights.index] @ weights)
    leaving = [
        name for name, fit in fits.items() if fit._estimate.about.label[0] == "ART"
    ]
    if len(leaving) < len(fits):
        for name in (name for name in leaving if name not in effects):
            warn(cautions.difference_of_opposite_effects(name, labels[name]))
    # A unit outside one fit's sample has no influence on it.
    influence = pd.concat(columns, axis=1, keys=list(fits), sort=False)
    clusters = _clusters(fits, influence.index)
    if clusters is not None:
        influence = influence.groupby(clusters.to_numpy(), sort=False).sum(min_count=1)
    effective = {
        name: _effective_treated_clusters(fit, chosen[name], clusters)
        for name, fit in fits.items()
    }
    if lone := [name for name in fits if effective[name] < _LONE]:
        warn(cautions.difference_rests_on_one_cluster(lone))
    pairs = list(combinations(fits, 2))
    gaps, variances, df = np.zeros((3, len(pairs)))
    for j, (first, second) in enumerate(pairs):
        own = influence[[first, second]].dropna(how="all").fillna(0.0).to_numpy()
        gap, spread = (
            values[first] - values[second],
            np.linalg.norm(own[:, 0] - own[:, 1]),
        )
        noise = _SAME * np.linalg.norm(own)
        gaps[j] = gap if abs(gap) > noise else 0.0
        df[j] = max(min(effective[first], effective[second], len(own)) - 1, 1)
        variances[j] = spread**2 * (1 + 1 / df[j]) if spread > noise else 0.0
    index = pd.MultiIndex.from_tuples(pairs, names=["first", "second"])
    table = effect_table(gaps, np.diag(variances), index, alpha, df)
    return table.assign(
        first_effect=[labels[first] for first, _ in pairs],
        second_effect=[labels[second] for _, second in pairs],
    )
