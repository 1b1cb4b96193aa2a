"""Choosing or weighting the controls within a comparison (section 4.4)."""

from functools import partial

import numpy as np

from ..fixed_effects.binary import fit_binary
from ..inference.estimate import Covariance
from ..support.types import Array
from .arms import Weighting
from .comparisons import Comparisons, matching_variables
from .matches import Match, caliper_match, exact_match
from .neighbors import nearest_match, whitened
from .synthetic import synthetic_match


def _propensity_index(found: Comparisons, rows: Array) -> Array:
    """Fit a logit of switching, with an intercept for each comparison."""
    assert found.features is not None
    features, panel = found.features[rows], found.panel
    fit = fit_binary(
        found.switches[rows].astype(float),
        features,
        matching_variables(panel, found.design.lags)[1],
        f"a switch of {panel.treatment}",
        [found.cells.select(rows)],
        found.mass[rows],
    )
    centred = (features - features.mean(axis=0))[:, fit.kept]
    return np.einsum("ij,j->i", centred, fit.params)


def _metric(found: Comparisons, rows: Array) -> Array:
    """Return coordinates in which nearness is Euclidean, learned from `rows`."""
    assert found.features is not None
    features, mass = found.features[rows], found.mass[rows]
    if found.design.refine == "mahalanobis":
        features = whitened(features, mass)
    elif found.design.refine == "propensity":
        features = _propensity_index(found, rows)[:, None]
    else:
        features = np.hstack([whitened(column[:, None], mass) for column in features.T])
    placed = np.zeros((len(found.rows), max(features.shape[1], 1)))
    placed[rows, : features.shape[1]] = features
    return placed


def match(found: Comparisons, chosen: Array) -> Match:
    """Match the switchers among the chosen candidates to the stayers among them."""
    design, cells, switches = found.design, found.cells, found.switches[chosen]
    targets, donors, codes = chosen[switches], chosen[~switches], cells.codes
    if design.caliper is not None:
        previous = found.panel.y[found.before]
        return caliper_match(targets, donors, codes, previous, design.caliper)
    contested = cells.any(targets) & cells.any(donors)
    if design.refine is None or not contested.any():
        return exact_match(targets, donors, codes, cells.size)
    donors = donors[contested[codes[donors]]]
    find = synthetic_match if design.refine == "synthetic" else nearest_match
    metric = _metric(found, chosen[contested[codes[chosen]]])
    return find(targets, donors, codes, metric, design.neighbors)


def weighting(found: Comparisons, chosen: Array) -> Weighting:
    """Weight all the candidates for a refined comparison among the chosen ones."""
    sets, design = match(found, chosen), found.design
    if design.refine == "synthetic" or design.neighbors == 1:
        # Such a set has no spread of its own, so its cell's stands in.
        means = partial(sets.means, mass=found.mass)
        return Weighting(sets.weights(found.mass), set_means=means)
    return sets.weighting(found.mass)


def synthetic_placebos(
    found: Comparisons, switchers: Array, horizons: list[int]
) -> Covariance | None:
    """Infer for a single treated unit, by treating each of its controls in turn.

    Each control gets a synthetic match from the others. The second moments of those
    false effects estimate the covariance, if the units are exchangeable. It is None
    if the horizons have different controls, or there are too few.
    """
    panel, cells = found.panel, found.cells
    switched = np.isin(found.rows, switchers) & found.switches
    contested = np.flatnonzero(cells.expand(cells.any(switched)))
    controls, changes = contested[~found.switches[contested]], []
    for horizon in horizons:
        chosen, after = found.at(horizon)
        if not np.isin(contested, chosen).all():
            return None
        later = after[np.searchsorted(chosen, controls)]
        changes.append(panel.y[later] - panel.y[found.before[controls]])
    metric, count = _metric(found, contested), found.design.neighbors
    links = synthetic_match(controls, controls, cells.codes, metric, count).links
    change = np.array(changes).T
    gaps = (change - links @ change) * found.signs[cells.codes[controls], None]
    units = panel.unit.select(found.rows[controls])
    complete = units.sum(links.sum(axis=1) > 0) == len(switchers)
    draws = units.mean(gaps)[complete]
    if len(draws) < 2:
        return None
    how = (
        f"With one treated unit, standard errors are the spread of {len(draws)} placebo "
        "effects, each treating one control as the switcher."
    )
    facts = {"Placebo units": f"{len(draws):,}"}
    return Covariance(
        draws.T @ draws / len(draws), len(draws) - 1, "placebo", how, facts, draws=draws
    )
