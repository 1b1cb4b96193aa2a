"""Weighting all of a comparison's controls: by the odds of switching, or to exact balance."""

import numpy as np

from ...linalg.groups import Groups, take_rows
from ...support.errors import IdentificationError, listing
from ...support.types import Array
from .arms import Weighting
from .comparisons import matching_names
from .contest import Contest
from .control_fit import along
from .entropy import Problem, balancing_tilts, tilted


def _weights(contest: Contest, shares: Array) -> Array:
    """Give a switcher its mass, and a control its share of its cell's switchers'."""
    weights, controls = contest.mass * contest.switches, ~contest.switches
    weights[controls] = (
        shares * contest.cells.sum(weights)[contest.cells.codes[controls]]
    )
    return weights


def odds_weighting(contest: Contest) -> Weighting:
    """Weight each control by its odds of switching, scaled within its cell."""
    controls = np.flatnonzero(~contest.switches)
    cells, mass = contest.cells.select(controls), contest.mass[controls]
    weights = _weights(contest, tilted(contest.log_odds[controls], mass, cells)[0])

    def first_stage(slopes: Array) -> Array:
        pulls = weights * ~contest.switches * slopes[contest.rows]
        return contest.placed(contest.logit_influence(pulls))

    return Weighting(contest.placed(weights), first_stage)


def _out_of_reach(contest: Contest) -> IdentificationError:
    names = matching_names(contest.found.panel, contest.found.design.lags)
    return IdentificationError(
        f"No weights give the controls the switchers' means of {listing(names)}, which lie "
        "outside the controls' range. Match on fewer variables or lags, or use "
        "refine='synthetic', which comes as close as it can."
    )


def entropy_weighting(contest: Contest) -> Weighting:
    """Weight the controls as evenly as gives them the switchers' means.

    Allowing for the tilt turns each row's term into its residual from a weighted
    regression among the controls.
    """
    x, cells, switches = contest.standard, contest.cells, contest.switches
    claims, controls = contest.mass * switches, np.flatnonzero(~switches)
    own, mass = cells.select(controls), contest.mass[controls]
    gaps = take_rows(x, controls) - own.expand(cells.mean(x, claims))
    problem = Problem(gaps, mass / own.expand(own.sum(mass)), own, cells.sum(claims))
    solved = balancing_tilts(problem, contest.directions.codes, cells.sum(switches))
    if solved is None:
        raise _out_of_reach(contest)
    tilts, pools = solved
    weights = _weights(contest, problem.shares(tilts)[0])
    fit = contest.control_fit(weights, x, pools)

    def first_stage(values: Array) -> Array:
        slopes = fit.slopes(values[contest.rows])
        fitted = along(x, slopes, cells) - cells.expand(
            (fit.means * slopes).sum(axis=1)
        )
        return contest.placed(np.where(switches, weights, -weights) * fitted)

    switchers = Groups(cells.codes[switches], cells.size)
    return Weighting(
        contest.placed(weights),
        first_stage,
        contest.placed(fit.room(len(weights)), 1.0),
        fit.unseen(switchers, claims[switches]),
        pooled=int(pools.expand(pools.counts > 1).sum()),
    )
