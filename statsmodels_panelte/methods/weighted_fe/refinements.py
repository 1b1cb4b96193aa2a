"""Choosing or weighting the controls within a comparison (section 4.4)."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...inference.covariance import Covariance
from ...linalg.groups import Groups
from ...support.types import Array
from .arms import Weighting, ratio
from .comparisons import Comparisons
from .contest import Contest, standardized
from .matches import Match, WeightedMatch, caliper_match, exact_match
from .neighbors import nearest_match, whitened
from .synthetic import synthetic_match
from .tilts import entropy_weighting, odds_weighting

_TILTS = {"weighting": odds_weighting, "entropy": entropy_weighting}
#: A set of fewer controls says too little of what to expect of them.
FEWEST_IN_A_SET = 5


def _metric(contest: Contest) -> Array:
    """Return, for all the candidates, coordinates in which nearness is Euclidean."""
    features, mass, refine = contest.features, contest.mass, contest.found.design.refine
    if refine == "mahalanobis":
        features = whitened(features, mass)
    elif refine == "propensity":
        features = contest.log_odds[:, None]
    else:
        features = np.hstack([whitened(column[:, None], mass) for column in features.T])
    return contest.placed(features if features.size else np.zeros((len(mass), 1)))


def match(contest: Contest) -> Match:
    """Match the switchers to the stayers."""
    found, design, cells = contest.found, contest.found.design, contest.found.cells
    targets, donors = contest.rows[contest.switches], contest.rows[~contest.switches]
    if design.caliper is not None:
        previous = found.panel.y[found.before]
        return caliper_match(targets, donors, cells.codes, previous, design.caliper)
    whole = exact_match(targets, donors, cells.codes, cells.size)
    if design.refine is None or not len(targets):
        return whole
    if design.refine in _TILTS:
        weights = _TILTS[design.refine](contest).weights
        return WeightedMatch(**vars(whole), shares=weights[donors])
    find = synthetic_match if design.refine == "synthetic" else nearest_match
    return find(targets, donors, cells.codes, _metric(contest), design.neighbors)


def _by_regression(contest: Contest, sets: Match) -> Weighting:
    """Measure each control against a regression on what was matched, not against its sets."""
    mass, rows, switches = contest.found.mass, contest.rows, contest.switches
    weights, means = sets.weights(mass), partial(sets.means, mass=mass)
    if contest.found.design.refine == "propensity":
        x = standardized(contest.log_odds[:, None], contest.cells)
    else:
        x = contest.standard
    fit = contest.control_fit(weights[rows], x)

    def first_stage(slopes: Array) -> Array:
        fitted = contest.placed(fit.fitted(slopes[rows]))
        return weights * (means(fitted) - fitted)

    switchers = Groups(contest.cells.codes[switches], contest.cells.size)
    unseen = fit.unseen(switchers, contest.mass[switches])
    room = contest.placed(fit.room(len(rows)), 1.0)
    return Weighting(weights, first_stage, room, unseen, set_means=means)


def _with_logit(contest: Contest, matched: Weighting) -> Weighting:
    """Allow for the propensity score being estimated (Abadie and Imbens 2016).

    A change in the logit's slopes moves the estimate by the covariance, among controls
    with the same score, between their changes and their features.
    """

    def first_stage(slopes: Array) -> Array:
        assert matched.first_stage is not None
        assert matched.room is not None
        moved = matched.first_stage(slopes)
        pulls = ratio(matched.weights * slopes + moved, matched.room)[contest.rows]
        return moved + contest.placed(
            contest.logit_influence(pulls * ~contest.switches)
        )

    return replace(matched, first_stage=first_stage)


def weighting(contest: Contest) -> Weighting:
    """Weight all the candidates for a refined comparison, and carry the first stage."""
    design, mass = contest.found.design, contest.found.mass
    if not len(contest.rows):
        return Weighting(np.zeros(len(mass)))
    if design.refine in _TILTS:
        return _TILTS[design.refine](contest)
    sets = match(contest)
    if design.refine == "synthetic" or 0 < design.neighbors < FEWEST_IN_A_SET:
        matched = _by_regression(contest, sets)
    else:
        matched = sets.weighting(mass)
    return _with_logit(contest, matched) if design.refine == "propensity" else matched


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
    metric, count = _metric(Contest.of(found, contested)), found.design.neighbors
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
