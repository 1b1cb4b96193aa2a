"""A regression with absorbed effects, as an Estimate."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linalg.absorb import Absorber
from ..linalg.groups import Groups, blocks
from ..linalg.least_squares import (
    PRECISION,
    column_norms,
    sum_of_squares,
)
from ..solvers.wls import ScaledWLS
from ..support.cautions import Caution, caution
from ..support.errors import IdentificationError, PanelDataWarning, listing
from ..support.parallel import in_threads, side_by_side
from ..support.totals import ALONE, Total
from ..support.types import Array
from .design_matrix import LeastSquares
from .estimate import Description, Estimate


@caution(PanelDataWarning)
def collinear_terms(names: list[str], model: str | None = None) -> str:
    """Columns were dropped from the regression, or from an auxiliary `model`."""
    return (f"In the {model} model: " if model else "") + (
        "Dropped as collinear with earlier terms, or absorbed by the fixed effects, "
        f"in the rows used: {listing(names, 20)}."
    )


@caution(PanelDataWarning)
def absorbed_outcome() -> str:
    """The fixed effects explain the outcome entirely."""
    return (
        "The outcome has no variation left once the effects are removed, so the standard "
        "errors and p-values are rounding noise. Check that it varies within units."
    )


def dropped_warning(
    names: Sequence[str], kept: Array, model: str | None = None
) -> list[Caution]:
    """Name the columns that a regression had to drop, as a list of warnings."""
    lost = [names[j] for j in np.setdiff1d(np.arange(len(names)), kept)]
    return [collinear_terms(lost, model)] if lost else []


def absorbed_treatment(name: str, effects: Sequence[Groups]) -> IdentificationError:
    """Build the error for a treatment that the effects or the intercept explain."""
    names = [getattr(effect, "name", "the comparisons") for effect in effects]
    if not names:
        return IdentificationError(
            f"The treatment {name!r} is constant: it has no variation in the rows used. "
            "Use data with treated and untreated rows."
        )
    return IdentificationError(
        f"The treatment {name!r} is absorbed by the fixed effects ({listing(names)}): "
        "there are no movers, or all units move together, so no variation is left "
        "within them. Remove an effect, or use data in which the treatment changes."
    )


def regress(
    y: Array,
    x: Array,
    names: Sequence[str],
    *,
    weights: Array | None = None,
    effects: Sequence[Groups] = (),
    intercept: str | None = None,
    errors: str = "precision",
    magnitudes: Array | None = None,
    overwrite: bool = False,
    total: Total = ALONE,
    about: Description | None = None,
    rows: Array | None = None,
) -> Estimate:
    """Regress `y` on `x` and fixed effects; the first column is the treatment.

    Parameters
    ----------
    weights : ndarray, optional
        Positive weights.
    effects : sequence of Groups
        Effects to absorb, with no empty group.
    intercept : str, optional
        The name of a constant to fit, first among the parameters. Effects absorb it.
    errors : str
        See `Regression`.
    magnitudes : ndarray, optional
        The norms against which rounding error is judged, where the columns of
        `x` are differences of larger numbers.
    overwrite : bool
        Whether `y` and `x` are scratch copies, which the effects may be taken out of.
    total : Total
        Adds the sums of the other parts of the data; `Absorber` says what it needs.
    about : Description, optional
        What the summary says.
    rows : ndarray, optional
        The panel row of each of these rows, if they are not the panel's own.

    Returns
    -------
    Estimate
        With its `LeastSquares`.
    """
    centred = intercept is not None and not effects
    everyone = [Groups(np.zeros(len(y), dtype=np.intp), 1)] if centred else effects

    def sizes() -> tuple[Array, float]:
        norms = column_norms(x, weights) if magnitudes is None else magnitudes
        return norms**2, sum_of_squares(y, weights)

    absorber, own_sizes = side_by_side(
        lambda: Absorber(everyone, weights, total) if everyone else None, sizes, len(y)
    )
    squares, total_ss = total.for_report(own_sizes)
    y_within, x_within = y, x
    if absorber:
        y_within, x_within = absorber.residualize(
            y, x, overwrite=overwrite and not centred
        )
    noise = (absorber.precision if absorber else PRECISION) * np.sqrt(squares)
    fit = ScaledWLS(y_within, x_within, weights).fit(noise, total)
    if 0 not in fit.kept:
        raise absorbed_treatment(names[0], effects)
    params, inverse, design = fit.params, fit.normalized_cov_params, fit.model.exog
    within_ss = total.for_report(sum_of_squares(y_within, weights))
    resid = y_within if absorber else y.copy()

    def subtract_fit(block: slice) -> None:
        resid[block] -= design[block] @ params

    in_threads(subtract_fit, blocks(len(y)), len(y))
    labels, transform = [names[j] for j in fit.kept], np.eye(len(params) + centred)
    if absorber and intercept and centred:
        # The constant of the centred design is the mean; move it to the origin.
        transform[0, 1:] = -absorber.large.mean(x, weights)[0, fit.kept]
        params = transform @ np.r_[absorber.large.mean(y, weights), params]
        inverse = np.pad(inverse, (1, 0))
        inverse[0, 0] = 1 / absorber.mass[0]
        design = np.asfortranarray(np.column_stack([np.ones(len(y)), design]))
        labels = [intercept, *labels]
    warnings = dropped_warning(names, fit.kept)
    if absorber and within_ss <= absorber.precision**2 * total_ss:
        warnings.append(absorbed_outcome())
    regression = LeastSquares(
        design=design,
        weighted_resid=resid if weights is None else resid * weights,
        weights=weights,
        inverse=inverse,
        transform=transform,
        bread=transform @ inverse,
        rows=rows,
        effects=tuple(effects),
        absorbed=absorber.rank if absorber and effects else 0,
        errors=errors,
        kept=fit.kept,
        within_ss=within_ss,
    )
    return Estimate(
        params=params,
        names=labels,
        causal=[names[0]],
        influence=regression.influence(),
        about=replace(about or Description(), warnings=warnings),
        regression=regression,
    )
