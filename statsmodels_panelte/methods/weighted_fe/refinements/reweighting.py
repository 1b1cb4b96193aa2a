"""Weighting all of a cell's controls: by their odds of switching, or to exact balance."""

import numpy as np

from ....linalg.groups import Groups, take_rows
from ....stages.switchers.arms import ControlWeights
from ....support.errors import IdentificationError, listing
from ....support.types import Array
from ..matching.control_regression import along
from .entropy import EntropyProblem, balancing_multipliers, exponential_shares
from .sample import MatchingSample, matching_names


def _weights(sample: MatchingSample, shares: Array) -> Array:
    """Give each switcher its mass, and each control its share of its cell's switchers' mass."""
    weights, controls = sample.mass * sample.switches, ~sample.switches
    weights[controls] = shares * sample.cells.sum(weights)[sample.cells.codes[controls]]
    return weights


def odds_weighting(sample: MatchingSample) -> ControlWeights:
    """Weight each control in proportion to its mass times p / (1 - p), within its cell.

    Here p is the propensity score, which is its fitted probability of switching.
    """
    controls = np.flatnonzero(~sample.switches)
    cells, mass = sample.cells.select(controls), sample.mass[controls]
    weights = _weights(
        sample, exponential_shares(sample.log_odds[controls], mass, cells)[0]
    )

    def first_stage(slopes: Array) -> Array:
        derivatives = weights * ~sample.switches * slopes[sample.rows]
        return sample.placed(sample.logit_influence(derivatives))

    return ControlWeights(sample.placed(weights), first_stage)


def _out_of_reach(sample: MatchingSample) -> IdentificationError:
    names = matching_names(sample.found.panel, sample.design.lags)
    return IdentificationError(
        f"No weights give the controls the switchers' means of {listing(names)}, which lie "
        "outside the controls' range. Match on fewer variables or lags, or use "
        "refine='synthetic', which comes as close as it can."
    )


def entropy_weighting(sample: MatchingSample) -> ControlWeights:
    """Weight the controls as evenly as possible while giving them the switchers' means.

    Because the weights are estimated, each row's term in the influence function is its
    residual from a weighted regression on the matching variables among the controls.
    """
    x, cells, switches = sample.standard, sample.cells, sample.switches
    target_mass, controls = sample.mass * switches, np.flatnonzero(~switches)
    own, mass = cells.select(controls), sample.mass[controls]
    gaps = take_rows(x, controls) - own.expand(cells.mean(x, target_mass))
    problem = EntropyProblem(
        gaps, mass / own.expand(own.sum(mass)), own, cells.sum(target_mass)
    )
    solved = balancing_multipliers(
        problem, sample.directions.codes, cells.sum(switches)
    )
    if solved is None:
        raise _out_of_reach(sample)
    multipliers, pools = solved
    weights = _weights(sample, problem.shares(multipliers)[0])
    fit = sample.control_regression(weights, x, pools)

    def first_stage(values: Array) -> Array:
        slopes = fit.slopes(values[sample.rows])
        fitted = along(x, slopes, cells) - cells.expand(
            (fit.means * slopes).sum(axis=1)
        )
        return sample.placed(np.where(switches, weights, -weights) * fitted)

    switchers = Groups(cells.codes[switches], cells.size)
    return ControlWeights(
        sample.placed(weights),
        first_stage,
        sample.placed(fit.variance_left(len(weights)), 1.0),
        fit.missed_variance(switchers, target_mass[switches]),
        pooled=int(pools.expand(pools.counts > 1).sum()),
    )
