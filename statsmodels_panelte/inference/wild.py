"""The wild cluster bootstrap with the null imposed, from per-cluster sums.

A draw multiplies each cluster's residuals under the null by a random sign s[g]. Let o[g]
be cluster g's score under the null. The draw's estimate is then sum(s[g] o[g]). Its
clustered variance is the sum over g of (s[g] o[g] - r[g])^2, where r[g] is the part of the
score that re-estimating the coefficients explains. Since r is linear in the signs, no
draw needs the rows (Roodman, MacKinnon, Nielsen and Webb 2019). The residuals are also
linear in the hypothesised value, so one set of draws tests every value, which gives the
confidence interval.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from ..linalg.groups import Groups
from ..linalg.hat_products import HatSums
from ..linalg.layers import dense
from ..support.cautions import caution, warn
from ..support.errors import FewClustersWarning, IdentificationError
from ..support.options import number
from ..support.parallel import progress
from ..support.storage import Stored
from ..support.types import Array
from .estimate import Estimate

WEBB_BELOW = 12
_WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]
_BATCH_CELLS = 250_000
_TIE = 1e-9


class ClusterScores(NamedTuple):
    """The scores of one vector of residuals, summed by cluster.

    `scores` is o, as clusters by restrictions. `explained` takes the signs, as clusters
    by draws, and returns r, as restrictions by clusters by draws.
    """

    scores: Array
    explained: Callable[[Array], Array]


def _product_with_signs(lefts: list[Array], right: Array) -> Callable[[Array], Array]:
    """Return the map s -> left' right s, for each left; by whichever order is cheaper."""
    if (
        right.shape[1] <= 2 * right.shape[0]
        and right.shape[1] ** 2 <= 40 * _BATCH_CELLS
    ):
        pairs = [left.T @ right for left in lefts]
        stack = np.array(list(map(dense, pairs)))
        return lambda signs: stack @ signs

    def refit(signs: Array) -> Array:
        moved = right @ signs
        return np.array([left.T @ moved for left in lefts])

    return refit


@caution(FewClustersWarning)
def unbounded_wild_interval(reps: int, alpha: float) -> str:
    """There are too few distinct draws for the test ever to reject."""
    return (
        f"The interval is unbounded: with these clusters and {reps:,} draws, "
        f"no p-value falls to {alpha:g}. Raise `alpha`."
    )


def regression_terms(
    estimate: Estimate, clusters: Groups, contrasts: Array, gaps: Array
) -> list[ClusterScores]:
    """Return the scores of the residuals, and of what imposing the null adds to them.

    `gaps` are the distances of the `contrasts` of the estimate from their null values.
    """
    regression, x = estimate.fitted, estimate.fitted.design
    weights = np.ones(len(x)) if regression.weights is None else regression.weights
    outcome_weights = x @ (contrasts @ regression.bread).T
    added = outcome_weights @ np.linalg.solve(
        (outcome_weights.T * weights) @ outcome_weights, gaps
    )
    outcome_weights = outcome_weights * weights[:, None]
    # An effect nested in the clusters adds nothing to r, since the regressors sum to
    # zero within each of its levels.
    crossing = not all(effect.nested_in(clusters) for effect in regression.effects)
    hat = HatSums(regression.effects if crossing else (), x, regression.weights)

    def sums(values: Array) -> Array:
        large, rest = hat.of(clusters, values)
        if hat.absorber is None or hat.absorber.large.nested_in(clusters):
            return rest
        return sparse.vstack([large, sparse.csr_array(rest)], format="csr")

    def by_projection(resid: Array) -> Callable[[Array], Array]:
        """Project each cluster's residuals in turn, for effects too large to factor."""
        assert hat.absorber is not None
        if clusters.size**2 > 40 * _BATCH_CELLS:
            raise IdentificationError(
                f"wild_test() is not offered with {clusters.size:,} clusters and two large "
                "effects. So many clusters rarely need it: use pvalues."
            )
        stack = np.zeros((len(contrasts), clusters.size, clusters.size))
        with progress(clusters.size, "wild test") as bar:
            for g in range(clusters.size):
                own = resid * (clusters.codes == g)
                fitted = own - hat.absorber.residualize(own)[0]
                fitted += hat.x @ (hat.x.T @ (weights * own))
                stack[:, :, g] = clusters.sum(outcome_weights, fitted).T
                bar.update()
        return lambda signs: stack @ signs

    lefts = [sums(column) for column in outcome_weights.T] if hat.direct else []
    return [
        ClusterScores(
            clusters.sum(outcome_weights, resid),
            _product_with_signs(lefts, sums(weights * resid))
            if lefts
            else by_projection(resid),
        )
        for resid in (regression.resid, added)
    ]


def influence_terms(
    influence: Array, shares: Array, contrasts: Array, gaps: Array
) -> list[ClusterScores]:
    """Return the same scores for any estimate, from its influence by cluster.

    Each parameter is taken as an average over clusters, in the given `shares`: a
    cluster's influence is its share of the gap between its own value and the average.
    This is Kline and Santos's (2012) score bootstrap, recentred in each draw.
    """
    spread = influence.T @ influence @ contrasts.T
    moves = spread @ np.linalg.solve(contrasts @ spread, gaps)
    lefts = [(shares * contrast).T for contrast in contrasts]
    return [
        ClusterScores(values @ contrasts.T, _product_with_signs(lefts, values.T))
        for values in (influence, shares * moves)
    ]


def _signs(size: int, reps: int, seed: int) -> Iterator[Array]:
    """Yield the draws in batches, as clusters by draws."""
    rng, step = np.random.default_rng(seed), 1 + _BATCH_CELLS // size
    points = _WEBB if size < WEBB_BELOW else np.array([-1.0, 1.0])
    with progress(reps, "wild test") as bar:
        for start in range(0, reps, step):
            shape = (min(step, reps - start), size)
            yield points[rng.integers(len(points), size=shape)].T
            bar.update(shape[0])


def _drawn(terms: ClusterScores, signs: Array) -> tuple[Array, Array]:
    """Return the draws' estimates, and their terms by cluster."""
    return terms.scores.T @ signs, terms.scores.T[:, :, None] * signs - terms.explained(
        signs
    )


def _pvalue(drawn: Array, observed: float) -> float:
    """Return a p-value that counts the data among the draws, so that it is never zero."""
    return float(1 + np.count_nonzero(drawn >= observed * (1 - _TIE))) / (
        1 + len(drawn)
    )


@dataclass(eq=False, repr=False)
class WildTest(Stored):
    """The result of ``wild_test``.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    pvalue : float
        The share of draws, the data among them, with a statistic at least as large.
    statistic : float
        The t statistic with no small-sample factor; for several restrictions, Wald's.
    effect : ndarray
        The estimate of each restriction's left side.
    reps : int
        The number of draws.
    signs : str
        "Rademacher" or "Webb".
    """

    hypothesis: str
    pvalue: float
    statistic: float
    effect: Array
    reps: int
    signs: str
    # For one restriction: its error, and each draw's estimate (2 rows) and variance
    # (3 rows) as polynomials in the null's distance from the estimate, in errors.
    _error: float = 0.0
    _curves: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def _pvalue_at(self, t: float) -> float:
        a, b, aa, ab, bb = self._curves
        variances = (aa + t * (2 * ab + t * bb)).clip(1e-300)
        return _pvalue(np.abs(a + t * b) / np.sqrt(variances), abs(t))

    def _last_accepted(self, side: int, alpha: float) -> float:
        """Find the t beyond which every null on one side is rejected."""
        grid = np.r_[0, np.geomspace(0.5, 1e4, 45)]
        accepted = [t for t in grid if self._pvalue_at(side * t) > alpha]
        if accepted[-1] == grid[-1]:
            return np.inf
        return optimize.bisect(
            lambda t: 1 if self._pvalue_at(side * t) > alpha else -1,
            accepted[-1],
            grid[grid > accepted[-1]][0],
            xtol=1e-8,
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lowest and highest values that the test does not reject.

        Parameters
        ----------
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        ndarray
            The two ends. One is infinite, with a warning, if no value is rejected.
        """
        alpha = number("alpha", alpha, 0, 1, strict=True)
        if len(self.effect) > 1:
            raise IdentificationError(
                f"An interval needs one restriction, and {self.hypothesis!r} has "
                f"{len(self.effect)}. Test one at a time."
            )
        ends = np.array([-side * self._last_accepted(side, alpha) for side in (1, -1)])
        if np.isinf(ends).any():
            warn(unbounded_wild_interval(self.reps, alpha))
        return self.effect + self._error * ends

    def __repr__(self) -> str:
        name = "t" if len(self.effect) == 1 else "Wald"
        return (
            f"<Wild cluster bootstrap of {self.hypothesis}: {name} = {self.statistic:.3f}, "
            f"p = {self.pvalue:.4f}; {self.reps:,} draws of {self.signs} signs>"
        )


def _wald(estimates: Array, terms: Array) -> Array:
    """Return each draw's statistic, from arrays with the draws last."""
    by_draw = terms.transpose(2, 0, 1)
    inverse = np.linalg.pinv(by_draw @ by_draw.transpose(0, 2, 1), hermitian=True)
    return np.einsum("sb,bst,tb->b", estimates, inverse, estimates)


def wild_test(
    terms_of: Callable[[Array, Array], list[ClusterScores]],
    influence: Array,
    params: Array,
    constraint: tuple[Array, Array],
    hypothesis: str,
    reps: int,
    seed: int,
) -> WildTest:
    """Test R b = q, given the `influence` by cluster.

    `terms_of` maps contrasts, and their gaps from the null, to `ClusterScores`.
    """
    contrasts, effect = constraint[0], constraint[0] @ params
    size, count = len(influence), len(contrasts)
    errors = np.linalg.norm(influence @ contrasts.T, axis=0)
    contrasts = contrasts / np.where(errors > 0, errors, 1)[:, None]
    if np.linalg.matrix_rank(influence @ contrasts.T, 1e-7) < count:
        raise IdentificationError(
            f"The {size:,} clusters leave no sampling variation to test {hypothesis!r} "
            "against. Test fewer restrictions, none of which repeats another."
        )
    gaps = (effect - constraint[1].ravel()) / errors
    terms = terms_of(contrasts, gaps if count > 1 else np.ones(1))
    found: list[ArrayLike] = []
    for signs in _signs(size, reps, seed):
        (a, first), (b, second) = (_drawn(part, signs) for part in terms)
        if count > 1:
            found.append(_wald(a + b, first + second))
        else:
            pairs = [(first, first), (first, second), (second, second)]
            found.append([a[0], b[0], *(np.einsum("sgb,sgb->b", *p) for p in pairs)])
    draws, signs_name = np.hstack(found), "Webb" if size < WEBB_BELOW else "Rademacher"
    if count > 1:
        statistic = _wald(gaps[:, None], (contrasts @ influence.T)[:, :, None]).item()
        pvalue = _pvalue(draws, statistic)
        return WildTest(hypothesis, pvalue, statistic, effect, reps, signs_name)
    test = WildTest(
        hypothesis, 1, gaps.item(), effect, reps, signs_name, errors[0], draws
    )
    test.pvalue = test._pvalue_at(test.statistic)
    return test
