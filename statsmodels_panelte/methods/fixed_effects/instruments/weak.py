"""The strength of the instruments, and a test that holds however weak they are.

Both are Wald tests that the excluded instruments have zero coefficients in a least-squares
regression, so they take any covariance that least squares does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ....inference.covariance import Covariance
from ....inference.estimate import Estimate
from ....linalg.least_squares import inverse_root
from ....support.storage import Stored
from ....support.types import Array
from .estimator import TwoStageFit


@dataclass(frozen=True)
class ReducedFormTest(Stored):
    """Anderson and Rubin's (1949) test of b, the coefficient of one endogenous regressor d.

    If b is right, the instruments do not predict y - b d. Write b as ``estimate + step *
    t``. The instruments' coefficients in that regression, and their covariance, are ::

        g(t) = means[0] + t means[1],      V(t) = covs[0] + t covs[1] + t^2 covs[2]

    The statistic g' V^-1 g, over `scale`, has the F distribution on q and `df` degrees of
    freedom, where q counts the instruments.
    """

    estimate: float
    step: float
    means: Array
    covs: Array
    scale: float
    df: float

    def _statistics(self, t: Array) -> Array:
        powers = t[:, None] ** np.arange(3)
        means, covs = powers[:, :2] @ self.means, np.tensordot(powers, self.covs, 1)
        inverses = np.linalg.pinv(covs, hermitian=True)
        return np.einsum("ti,tij,tj->t", means, inverses, means)

    def pvalues(self, values: Array) -> Array:
        """Return the p-value of each value of the coefficient."""
        statistics = self._statistics((values - self.estimate) / self.step)
        return special.fdtrc(self.means.shape[1], self.df, statistics / self.scale)

    def confidence_set(self, alpha: float) -> Array:
        """Return the intervals of values that are not rejected, one in each row.

        The statistic equals the critical value c where ``det(c V(t) - g(t) g(t)') = 0``.
        That is a quadratic eigenvalue problem in t, so no grid is needed. Between two
        neighbouring roots, every value is accepted or every value is rejected.
        """
        size = self.means.shape[1]
        critical = self.scale * special.fdtri(size, self.df, 1 - alpha)
        a, b = self.means
        outer = [np.outer(a, a), np.outer(a, b) + np.outer(b, a), np.outer(b, b)]
        constant, linear, square = critical * self.covs - np.array(outer)
        # Measure t in the unit that balances the first and last of these.
        unit = np.sqrt(linalg.norm(constant) / linalg.norm(square)) or 1.0
        zero, one = np.zeros((size, size)), np.eye(size)
        roots = unit * linalg.eigvals(
            np.block([[zero, one], [-constant, -unit * linear]]),
            linalg.block_diag(one, unit**2 * square),
        )
        ends = np.unique(roots[np.isfinite(roots) & (roots.imag == 0)].real)
        far = 2 * np.abs(ends).max(initial=1.0)
        points = np.r_[-far, ends, far]
        inside = self._statistics((points[1:] + points[:-1]) / 2) <= critical
        changes = np.r_[-np.inf, ends, np.inf][np.diff(np.r_[0, inside, 0]) != 0]
        return self.estimate + self.step * changes.reshape(-1, 2)


@dataclass(frozen=True)
class InstrumentStrength(Stored):
    """What the first stages show, under a fit's covariance.

    Attributes
    ----------
    instruments : list of str
        The excluded instruments that were used.
    f : dict or None
        Each endogenous regressor's first-stage F; None if the covariance is singular.
    test : ReducedFormTest or None
        The Anderson-Rubin test, if there is one endogenous regressor and it has been
        computed.
    """

    instruments: list[str]
    f: dict[str, float] | None = None
    test: ReducedFormTest | None = None


def f_reference(
    covariance: Covariance, picks: Array, use_t: bool
) -> tuple[float, float]:
    """Return the scale and denominator df of the F distribution that `wald_test` uses."""
    size = len(picks)
    if not use_t:
        return size, 1e9
    if covariance.effective_df is None:
        return size, covariance.df
    effective = covariance.effective_df.joint(picks)  # Hotelling's T-squared
    df = max(effective - size + 1, min(effective, 1))
    return size * effective / df, df


def instrument_strength(
    estimate: Estimate[TwoStageFit, None],
    covariances: Sequence[Covariance],
    use_t: bool,
) -> InstrumentStrength:
    """Test the instruments, given the covariance of each of `estimate.auxiliary`.

    With q instruments and m endogenous regressors, a first-stage F is the instruments'
    Wald statistic over q - m + 1 (Sanderson and Windmeijer 2016). For one regressor that
    is the usual robust F. The Anderson-Rubin test is left out if only the first stages'
    covariances are given.
    """
    names, first = estimate.stats.endogenous, estimate.auxiliary[0]
    picks = np.eye(len(first.params))[first.causal_positions]
    means = [picks @ other.params for other in estimate.auxiliary]
    covs = [picks @ covariance.matrix @ picks.T for covariance in covariances]
    roots, size = [inverse_root(cov) for cov in covs], len(picks)
    if covariances[0].df < size or any(0 < root.shape[1] < size for root in roots):
        return InstrumentStrength(first.causal)
    f = {
        name: float(np.sum((mean @ root) ** 2)) / (size - len(names) + 1)
        if root.size
        else np.inf
        for name, mean, root in zip(names, means, roots, strict=False)
    }
    if len(covs) == len(names):
        return InstrumentStrength(first.causal, f)
    # The three regressions are those of d, of e and of e - step * d. Their covariances
    # fix the quadratic V(t): its leading term, V(0) and V(1).
    step = estimate.stats.step
    square, basis = step**2 * covs[0], roots[1] if roots[1].size else np.eye(size)
    test = ReducedFormTest(
        float(estimate.params[estimate.names.index(names[0])]),
        step,
        np.array([means[1], -step * means[0]]) @ basis,
        basis.T @ np.array([covs[1], covs[2] - covs[1] - square, square]) @ basis,
        *f_reference(covariances[0], picks, use_t),
    )
    return InstrumentStrength(first.causal, f, test)
