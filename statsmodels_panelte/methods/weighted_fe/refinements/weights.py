"""Each refinement's matched sets, and the weights that they give."""

from dataclasses import replace
from functools import partial

import numpy as np

from ....inference.covariance import Covariance
from ....linalg.groups import Groups
from ....stages.switchers.arms import ControlWeights, ratio
from ....stages.switchers.comparisons import Comparisons
from ....support.types import Array
from ..matching.control_regression import standardized
from ..matching.neighbors import nearest_match, whitened
from ..matching.sets import Match, WeightedMatch, caliper_match, exact_match
from ..options import MatchingDesign
from .reweighting import entropy_weighting, odds_weighting
from .sample import MatchingSample
from .synthetic import synthetic_match

_REWEIGHTINGS = {"weighting": odds_weighting, "entropy": entropy_weighting}
#: With fewer controls in a set, its mean is too noisy to take residuals from.
FEWEST_IN_A_SET = 5


def _metric(sample: MatchingSample) -> Array:
    """Return coordinates for all the candidates, in which the distance is Euclidean."""
    features, mass, refine = sample.features, sample.mass, sample.design.refine
    if refine == "mahalanobis":
        features = whitened(features, mass)
    elif refine == "propensity":
        features = sample.log_odds[:, None]
    else:
        features = np.hstack([whitened(column[:, None], mass) for column in features.T])
    return sample.placed(features if features.size else np.zeros((len(mass), 1)))


def match_controls(sample: MatchingSample) -> Match:
    """Return each switcher's matched set among the controls of its cell.

    It is the whole cell (eq. 32), the controls within a caliper (eq. 39), the nearest
    neighbours, or a weighted mixture.
    """
    found, design, cells = sample.found, sample.design, sample.found.cells
    targets, donors = sample.rows[sample.switches], sample.rows[~sample.switches]
    if design.caliper is not None:
        previous = found.panel.y[found.before]
        return caliper_match(targets, donors, cells.codes, previous, design.caliper)
    whole = exact_match(targets, donors, cells.codes, cells.size)
    if design.refine is None or not len(targets):
        return whole
    if design.refine in _REWEIGHTINGS:
        weights = _REWEIGHTINGS[design.refine](sample).weights
        return WeightedMatch(**vars(whole), shares=weights[donors])
    find = synthetic_match if design.refine == "synthetic" else nearest_match
    return find(targets, donors, cells.codes, _metric(sample), design.neighbors)


def _by_regression(sample: MatchingSample, sets: Match) -> ControlWeights:
    """Weight the controls, with residuals from a regression on the matching variables.

    Residuals from the mean of each matched set would say too little if the sets are
    small, or if their weights were fitted.
    """
    mass, rows, switches = sample.found.mass, sample.rows, sample.switches
    weights, means = sets.weights(mass), partial(sets.means, mass=mass)
    if sample.design.refine == "propensity":
        x = standardized(sample.log_odds[:, None], sample.cells)
    else:
        x = sample.standard
    fit = sample.control_regression(weights[rows], x)

    def first_stage(slopes: Array) -> Array:
        fitted = sample.placed(fit.fitted(slopes[rows]))
        return weights * (means(fitted) - fitted)

    switchers = Groups(sample.cells.codes[switches], sample.cells.size)
    missed_variance = fit.missed_variance(switchers, sample.mass[switches])
    variance_left = sample.placed(fit.variance_left(len(rows)), 1.0)
    return ControlWeights(
        weights, first_stage, variance_left, missed_variance, set_means=means
    )


def _with_logit(sample: MatchingSample, matched: ControlWeights) -> ControlWeights:
    """Allow for the propensity score being estimated (Abadie and Imbens 2016).

    A change in the logit's slopes moves the estimate by the covariance, among controls
    with the same score, between their changes and their features.
    """

    def first_stage(slopes: Array) -> Array:
        assert matched.first_stage is not None
        assert matched.variance_left is not None
        moved = matched.first_stage(slopes)
        derivatives = ratio(matched.weights * slopes + moved, matched.variance_left)[
            sample.rows
        ]
        return moved + sample.placed(
            sample.logit_influence(derivatives * ~sample.switches)
        )

    return replace(matched, first_stage=first_stage)


def refined_weights(sample: MatchingSample) -> ControlWeights:
    """Return the weights of all the candidates under the design's refinement."""
    design, mass = sample.design, sample.found.mass
    if not len(sample.rows):
        return ControlWeights(np.zeros(len(mass)))
    if design.refine in _REWEIGHTINGS:
        return _REWEIGHTINGS[design.refine](sample)
    sets = match_controls(sample)
    if design.refine == "synthetic" or 0 < design.neighbors < FEWEST_IN_A_SET:
        matched = _by_regression(sample, sets)
    else:
        matched = sets.weighting(mass)
    return _with_logit(sample, matched) if design.refine == "propensity" else matched


def synthetic_placebos(
    found: Comparisons, design: MatchingDesign, switchers: Array, horizons: list[int]
) -> Covariance | None:
    """Estimate the covariance for one treated unit, by treating each control in turn.

    Each control gets a synthetic control from the others. If the units are exchangeable,
    the second moments of those placebo effects estimate the covariance. Return None if
    the horizons have different controls, or if there are fewer than two placebos.
    """
    panel, cells = found.panel, found.cells
    switched = np.isin(found.rows, switchers) & found.switches
    compared = np.flatnonzero(cells.expand(cells.any(switched)))
    controls, changes = compared[~found.switches[compared]], []
    for horizon in horizons:
        chosen, after = found.at(horizon)
        if not np.isin(compared, chosen).all():
            return None
        later = after[np.searchsorted(chosen, controls)]
        changes.append(panel.y[later] - panel.y[found.before[controls]])
    metric, count = (
        _metric(MatchingSample.of(found, design, compared)),
        design.neighbors,
    )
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
        "effects, each treating one control as the switcher. The p-values and intervals "
        f"rank the estimate among those, so no p-value is below {1 / (1 + len(draws)):.3f}."
    )
    if len(draws) < 19:
        how += (
            " Intervals at a level beyond that are Student's, or the largest placebo."
        )
    facts = {"Placebo units": f"{len(draws):,}"}
    return Covariance(
        draws.T @ draws / len(draws),
        len(draws) - 1,
        "placebo",
        how,
        facts,
        draws=draws,
        ranked=True,
    )
