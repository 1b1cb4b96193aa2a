"""Sakaguchi's GMM estimator, from a panel to named parameters."""

from dataclasses import dataclass

import numpy as np

from ..inference.estimate import Description, Estimate
from ..panel.data import Panel
from ..solvers.gmm import UnitGMM
from ..support.errors import IdentificationError, counted, listing
from ..support.types import Array
from . import cautions
from .anderson_rubin import AndersonRubin, linear_form
from .conditioning import ARM_NAMES, Design, Options, build_design
from .first_step import first_step, independent_moments
from .grid import ARMS
from .moments import Moments, Sums, Theta

#: A moment of smaller variance, with the outcome's as one, is fitted exactly.
_NOISE = 1e-16


@dataclass
class Problem:
    """The moments that are kept, as functions of the parameters that are free.

    The whole theta is ``fixed + restriction @ params``. In `params` the average
    effects come first, as they are reported.
    """

    moments: Moments
    sums: Sums
    kept: Array
    options: Options

    def __post_init__(self) -> None:
        options, k, effects = (
            self.options,
            self.moments.grid.slopes,
            self.moments.effects,
        )
        size = 2 + 2 * k + effects
        self.free = [
            *range(size - effects, size),
            *[0] * (options.gamma is None),
            *[1] * options.intercepts,
            *range(2, 2 + (k if options.common_slopes else 2 * k)),
        ]
        self.restriction = np.eye(size)[:, self.free]
        if options.common_slopes:
            self.restriction[2 + k : 2 + 2 * k] = self.restriction[2 : 2 + k]
        self.fixed = np.eye(size)[0] * (options.gamma or 0.0)
        conditions = 2 * k + len(self.sums.constant)
        self.rows = np.r_[self.kept, conditions : conditions + effects]

    def theta(self, params: Array) -> Theta:
        """Add what the options fix."""
        return Theta.of(
            self.fixed + self.restriction @ params, self.moments.grid.slopes
        )

    def by_unit(self, params: Array) -> Array:
        """Return the moments, units by conditions."""
        return self.moments.by_unit(self.theta(params), self.kept).T

    def mean(self, params: Array) -> Array:
        """Return their weighted mean."""
        return self.sums.mean(self.theta(params))[self.rows]

    def jacobian(self, params: Array, weights: Array | None = None) -> Array:
        """Return its derivative, or that of their sum under other `weights`."""
        sums = self.sums if weights is None else self.moments.sums(weights)
        return sums.jacobian(self.theta(params))[self.rows] @ self.restriction


def _require_enough_units(problem: Problem, panel: Panel) -> None:
    """Refuse a sample too small to give the moments the rank that is needed."""
    grid, options, kept = problem.moments.grid, problem.options, problem.kept
    k = grid.slopes
    for block, j in enumerate(() if options.common_slopes else ARMS):
        if np.isin(np.arange(k) + block * k, kept).sum() < k:
            units = counted(int(np.sum(grid.counts[j] > 1)), "unit")
            raise IdentificationError(
                f"The {k} {ARM_NAMES[j]} slopes rest on the within variation of too few "
                f"units ({units} with two such rows, fewer for some terms). Remove "
                "covariates or the time effect, or set common_slopes=True."
            )
    needed = options.intercepts + (options.gamma is None)
    if np.sum(kept >= 2 * k) < needed or grid.movers.sum() <= needed:
        raise IdentificationError(
            f"There are too few movers: {panel.treatment!r} changes within "
            f"{counted(int(grid.movers.sum()), 'unit')}. Add data in which it changes."
        )
    if len(grid.shares) <= len(kept):
        raise IdentificationError(
            f"The {len(grid.shares)} units in {panel.unit.name!r} are too few to weight "
            "the moment conditions, which they must outnumber. Remove covariates, "
            "instruments or the time effect."
        )


def _original_units(design: Design, theta: Theta) -> tuple[Array, Array]:
    """Undo the standardisation; return the whole theta, and that map's derivative."""
    unit, k = design.scaling.unit, design.grid.slopes
    y, x = design.centre[0], design.centre[1:]
    beta = unit * theta.beta @ design.basis.T
    untreated = y - x @ beta[0]
    alpha1 = unit * theta.alpha1 + y - x @ beta[1] - theta.gamma * untreated
    slope = unit * np.eye(2 + 2 * k + len(theta.ate))
    beta1, beta0 = slice(2, 2 + k), slice(2 + k, 2 + 2 * k)
    slope[beta1, beta1] = slope[beta0, beta0] = unit * design.basis
    slope[0, 0], slope[1, 0] = 1, -untreated
    slope[1] += theta.gamma * x @ slope[beta0] - x @ slope[beta1]
    return Theta(theta.gamma, alpha1, beta, unit * theta.ate).vector(), slope


def _names(design: Design, problem: Problem) -> list[str]:
    options, moments = problem.options, problem.moments
    arms = ("beta", "beta") if options.common_slopes else ("beta1", "beta0")
    names = ["gamma", "alpha1", *(f"{arm}[{x}]" for arm in arms for x in design.terms)]
    if options.pooled:
        names.append("ATE")
    else:
        names += [f"ATE[{design.periods[t]}]" for t in moments.periods]
    return [names[k] for k in problem.free]


def _estimand(panel: Panel, pooled: bool) -> str:
    when = "over all their periods" if pooled else "seen in each period"
    return (
        f"The average effect of {panel.treatment} on {panel.outcome} among all units "
        f"{when}, including those whose treatment never changes."
    )


def _gamma_test(problem: Problem, panel: Panel, movers: Array) -> AndersonRubin:
    """Return the Anderson-Rubin test, clustered unless the clusters are too few."""
    options = problem.options
    means, terms = linear_form(
        problem.moments, problem.sums, options.common_slopes, movers
    )
    if panel.clusters is not None and panel.clusters.size > len(movers):
        terms = panel.unit_clusters.sum(terms)
    return AndersonRubin(means, terms.T @ terms, options.intercepts)


def heterogeneous_estimate(
    panel: Panel, options: Options, method: str, population: str = "all"
) -> Estimate:
    """Estimate theta by efficient GMM on the moments of section 3.2."""
    design = build_design(panel, options)
    moments = Moments(design, options.pooled, population)
    sums = moments.sums(design.grid.shares)
    problem = Problem(moments, sums, independent_moments(moments), options)
    _require_enough_units(problem, panel)
    first = first_step(moments, sums, options).vector()[problem.free]
    movers = (
        problem.kept[problem.kept >= 2 * design.grid.slopes] - 2 * design.grid.slopes
    )
    test = _gamma_test(problem, panel, movers) if options.gamma is None else None
    thin = cautions.thin_slopes(design, options.common_slopes)

    clusters = None if panel.clusters is None else panel.unit_clusters
    gmm = UnitGMM(
        problem.by_unit, problem.jacobian, panel.unit_weights, clusters, problem.mean
    )
    try:
        fit = gmm.efficient(first, method, moments.effects, _NOISE)
        bread = gmm.bread(fit.params, fit.weights)
    except IdentificationError as error:
        raise IdentificationError(
            "The GMM objective has no clear minimum, as when gamma runs to zero or "
            f"infinity under weak instruments ({listing(design.instruments) or 'none'}). "
            "Use stronger ones, method='two-step', or a fixed gamma."
        ) from error

    values, slope = _original_units(design, problem.theta(fit.params))
    names = _names(design, problem)
    rows = sums.counts[0] + sums.counts[1]
    estimate: Estimate = Estimate(
        params=values[problem.free],
        names=names,
        causal=names[: moments.effects],
        about=Description(
            headline=dict(zip(names, (rows / rows.sum()).tolist(), strict=False)),
            estimand=_estimand(panel, options.pooled),
            label=("ATE", "all units" if population == "all" else population),
            warnings=design.warnings + thin,
        ),
        scores=problem.by_unit(fit.params),
        multiplier=gmm.shares,
        bread=slope[problem.free] @ problem.restriction @ bread,
        score_rows=panel.unit.first,
        per_unit=True,
        stats={
            "terms": design.terms,
            "method": method,
            "converged": gmm.converged,
            "moments": len(problem.rows),
            "mover_moments": movers,
            "j": fit.j,
            "j_df": fit.df,
            "first_stage_f": test and test.first_stage(),
            "zero_pvalue": test and float(test.pvalues(np.zeros(1))[0]),
        },
    )
    cautions.describe(estimate, panel, design, gmm, options)
    return estimate
