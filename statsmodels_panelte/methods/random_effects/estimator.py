"""Feasible GLS for random effects, as steps that can run partition by partition."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...inference.design_matrix import LeastSquares
from ...inference.estimate import Description, Estimate, Sample
from ...inference.regression import absorbed_treatment, collinear_terms
from ...linalg.least_squares import column_norms, least_squares, orthonormal
from ...panel.data import Panel
from ...solvers.wls import ScaledWLS
from ...support.stepwise import SumsAndUpdates
from ...support.storage import Stored
from ...support.types import Array
from . import cautions
from .design import SplitColumns, dummy_effects, split_columns
from .variance_components import VarianceComponents, WithinAndBetween, swamy_arora


@dataclass(frozen=True)
class RandomEffectsFit(Stored):
    """What a random-effects fit reports beside its coefficients.

    Attributes
    ----------
    lengths : tuple of int
        The least and the greatest number of rows that a unit has.
    means : dict
        In Mundlak's regression, by a column's name, the name of its unit mean.
    tested : list of str
        The unit means of the formula's own terms, which Hausman's test is about.
    """

    components: VarianceComponents
    lengths: tuple[int, int]
    means: dict[str, str]
    tested: list[str]


class GLSState(NamedTuple):
    """The solved regression.

    Attributes
    ----------
    varying : ndarray
        The columns of X whose unit means were added after X.
    kept : ndarray
        Those of all these columns that were not dropped as collinear.
    params : ndarray
        Their coefficients.
    basis : ndarray
        B, which makes the transformed columns orthonormal, so that (X'WX)^-1 = BB'.
    """

    components: VarianceComponents
    lengths: tuple[int, int]
    varying: Array
    kept: Array
    params: Array
    basis: Array


def _mean_names(names: list[str], varying: Array) -> list[str]:
    """Name the unit means, apart from any term that the formula has by that name."""
    wanted = (f"unit_mean({names[j]})" for j in varying)
    return [name + "_" * (name in names) for name in wanted]


@dataclass(frozen=True)
class RandomEffectsEstimator(
    SumsAndUpdates[Panel, SplitColumns, GLSState | None, Estimate]
):
    """Least squares after a share theta of each unit's means is taken from its rows.

    ::

        y - theta * mean(y) = (x - theta * mean(x))'b + error

    A transformed row is its deviation from the unit's mean plus (1 - theta) times that
    mean, and the two parts are orthogonal. So GLS is weighted least squares on the
    deviations, with weight one, and the means, with weight T (1 - theta)^2 (Maddala
    1971). One round of sums therefore gives both the variances and the coefficients.
    """

    mundlak: bool = False

    def prepare(self, data: Panel, whole: bool) -> SplitColumns:
        """Split the columns into unit means and deviations."""
        return split_columns(data)

    def start(self) -> None:
        """Return the state in which nothing is known."""

    def finished(self, state: GLSState | None) -> bool:
        """Tell whether the regression is solved."""
        return state is not None

    def sums(self, rows: SplitColumns, state: GLSState | None) -> WithinAndBetween:
        """Return what the within and the between regressions need."""
        return WithinAndBetween.of(rows)

    def update(self, state: GLSState | None, total: WithinAndBetween) -> GLSState:
        """Estimate the variances, and then the coefficients."""
        components, noise = swamy_arora(total), total.noise()[:-1]
        deviations, (means, lengths) = total.within.values, total.stacked_means()
        varies = column_norms(deviations[:, :-1]) > noise
        varying = np.zeros(0, dtype=np.intp)
        if self.mundlak:
            varying = least_squares(deviations[:, :-1], deviations[:, -1], noise).kept
        x = np.block(
            [
                [
                    deviations[:, :-1] * varies,
                    np.zeros((len(deviations), len(varying))),
                ],
                [means[:, :-1], means[:, varying]],
            ]
        )
        y = np.r_[deviations[:, -1], means[:, -1]]
        shrinking = (1 - components.theta(lengths)) ** 2
        weights = np.r_[np.ones(len(deviations)), lengths * shrinking]
        # Rounding error in a column's means is scaled down with them.
        noise = noise * np.where(varies, 1, np.sqrt(shrinking.max()))
        fit = ScaledWLS(y, x, weights).fit(np.r_[noise, noise[varying]])
        basis = orthonormal(x[:, fit.kept], weights)
        extremes = int(lengths.min()), int(lengths.max())
        return GLSState(components, extremes, varying, fit.kept, fit.params, basis)

    def estimate(
        self, rows: SplitColumns, state: GLSState | None
    ) -> tuple[Estimate, None]:
        """Transform a partition's rows, whose influence takes theta as known."""
        assert state is not None
        panel, kept, size = rows.panel, state.kept, len(rows.names)
        if rows.first_term not in kept:
            raise absorbed_treatment(panel.treatment, dummy_effects(panel))
        means = rows.means * (1 - state.components.theta(panel.unit.counts))[:, None]
        transformed = rows.deviations + panel.unit.expand(means)
        added = means[:, state.varying[kept[kept >= size] - size]]
        x = np.column_stack(
            [transformed[:, kept[kept < size]], panel.unit.expand(added)]
        )
        resid = transformed[:, -1] - x @ state.params

        # The intercept and the formula's terms are reported first, and the dummies last.
        source = np.r_[:size, state.varying][kept]
        is_dummy = (source >= bool(panel.x.intercept)) & (source < rows.first_term)
        order = np.argsort(is_dummy, kind="stable")
        names = rows.names + _mean_names(rows.names, state.varying)
        names = [names[j] for j in kept[order]]
        regression = LeastSquares(
            design=np.asfortranarray(x @ state.basis),
            weighted_resid=resid * panel.mass,
            weights=panel.weights,
            inverse=np.eye(len(kept)),
            transform=state.basis[order],
            bread=state.basis[order],
            kept=kept,
        )
        width = panel.x.terms.count(panel.x.terms[0])
        treated = None  # the movers, if only they bear on the effect
        if rows.first_term not in state.varying:
            treated = np.flatnonzero(panel.x.values[:, :width].any(axis=1))
        estimate: Estimate = Estimate(
            params=state.params[order],
            names=names,
            causal=[name for name in panel.x.names[:width] if name in names],
            influence=regression.influence(),
            sample=Sample(treated=treated),
            regression=regression,
        )
        return estimate, None

    def describe(
        self, rows: SplitColumns, state: GLSState | None, result: Estimate, total: None
    ) -> Estimate[RandomEffectsFit, None]:
        """Add the variances, the estimand and the warnings."""
        assert state is not None
        panel, components = rows.panel, state.components
        pairs = zip(state.varying, _mean_names(rows.names, state.varying), strict=True)
        means = {rows.names[j]: name for j, name in pairs if name in result.names}
        tested = [means[name] for name in panel.x.names if name in means]
        thetas = (f"{t:.3f}" for t in components.theta(np.array(state.lengths)))
        is_within = rows.first_term in state.varying
        result.about = about = Description(
            estimand=_estimand(panel, is_within),
            label=("weighted", "movers" if is_within else "all units"),
            facts={
                "Fixed effects": ", ".join(e.name for e in dummy_effects(panel))
                or "none",
                "Random effects": panel.unit.name,
                "Variance within": f"{components.within:.4g}",
                "Variance between": f"{components.between:.4g}",
                "Theta": " to ".join(dict.fromkeys(thetas)),
            },
        )
        if lost := [name for name in rows.names if name not in result.names]:
            about.warnings.append(collinear_terms(lost))
        if components.truncated:
            about.notes.append(
                "The estimated variance of the unit effect was negative and is set to zero, "
                "so this is pooled least squares."
            )
        if terms := panel.built_from_outcome(panel.x):
            about.warnings.append(cautions.lagged_outcome_with_random_effects(terms))
        fit = RandomEffectsFit(components, state.lengths, means, tested)
        return result.with_record(fit, None)


def _estimand(panel: Panel, is_within: bool) -> str:
    effect = f"the effects of {panel.x.terms[0]} on {panel.outcome}"
    if mixed := panel.x.involving_treatment():
        return (
            f"The coefficient of {panel.x.terms[0]} with {', '.join(mixed)} held fixed: for "
            "an interaction, the effect where the other variable is zero."
        )
    if is_within:
        return (
            f"A weighted average of {effect} among units in which the treatment varies, "
            "as with fixed effects. A unit mean's coefficient is the slope between units "
            "less that within them."
        )
    return f"A weighted average of {effect}, from comparisons within and between units."
