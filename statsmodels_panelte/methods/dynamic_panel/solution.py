"""From a panel to the solved GMM."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linalg.least_squares import PRECISION, independent_columns, inverse_root
from ...panel.data import Panel
from ...support.errors import IdentificationError, counted, listing
from ...support.types import Array
from .equations import Equations, stack_equations
from .gmm import DynamicGMM, Step
from .instruments import (
    build_instruments,
    check_limits,
    count_instruments,
    first_step_covariance,
    within_limits,
)
from .specification import InstrumentSet
from .transforms import first_differences, orthogonal_deviations

METHODS = ("two-step", "one-step")


class DynamicOptions(NamedTuple):
    """The options of the model and of ``fit``."""

    system: bool
    collapse: bool | str
    transform: str
    method: str


@dataclass
class DynamicSolution:
    """Both steps of the GMM on one panel.

    Attributes
    ----------
    first, second : Step
        The one-step and the two-step estimate, in the basis of `equations`.
    two_step : bool
        Whether the second is the one reported.
    zhz : ndarray
        The sum of Z'HZ.
    without_levels : ndarray
        The columns of Z that are left if the equations in levels are not trusted.
    collapsed : bool
        Whether the instruments are collapsed.
    full_count : int
        How many there would be otherwise.
    """

    panel: Panel
    equations: Equations
    gmm: DynamicGMM
    first: Step
    second: Step
    two_step: bool
    zhz: Array
    without_levels: Array
    collapsed: bool
    full_count: int

    @property
    def step(self) -> Step:
        """The estimate that is reported."""
        return self.second if self.two_step else self.first

    @cached_property
    def moments(self) -> Array:
        """Each unit's moments at the one-step estimate."""
        return self.gmm.momcond(self.first.params)

    @cached_property
    def influence(self) -> Array:
        """Each unit's influence on `step`."""
        second = self.second if self.two_step else None
        return self.gmm.influence(self.moments, self.first, second)

    @cached_property
    def active(self) -> Array:
        """For each unit, whether it has an equation."""
        return self.gmm.units.counts > 0


def solve(
    panel: Panel, instruments: InstrumentSet, options: DynamicOptions
) -> DynamicSolution:
    """Build the equations and their instruments, and take both steps."""
    orthogonal = options.transform == "orthogonal"
    transform = (orthogonal_deviations if orthogonal else first_differences)(panel)
    if not len(transform):
        raise _too_few_periods(panel)
    equations = stack_equations(panel, transform, options.system)
    units = panel.unit.take(equations.rows)

    full_count = count_instruments(panel, equations, instruments, False)
    collapse = options.collapse is True
    if options.collapse == "auto":
        too_many = full_count > np.count_nonzero(units.counts) / 2
        collapse = bool(too_many or not within_limits(full_count, panel))
    count = count_instruments(panel, equations, instruments, collapse)
    check_limits(count, panel, instruments, collapse)

    z = build_instruments(panel, equations, instruments, collapse)
    scale = panel.unit_weights.mean()
    zhz = first_step_covariance(z, transform, panel.periods.codes, panel.mass / scale)
    gmm = DynamicGMM(
        equations.y,
        equations.x,
        z.stacked(),
        units,
        panel.unit_weights / scale,
        inverse_root(zhz, 1e-12) if len(zhz) else zhz,
    )
    _check_identified(panel, equations, instruments, gmm)
    first, second = gmm.two_steps()
    two_step = options.method == "two-step"
    return DynamicSolution(
        panel,
        equations,
        gmm,
        first,
        second,
        two_step,
        zhz,
        z.without_levels,
        collapse,
        full_count,
    )


def _too_few_periods(panel: Panel) -> IdentificationError:
    remedy = "Use fewer lags among the regressors, or a longer panel."
    if panel.unit.counts.max() > 1:
        remedy = "transform='orthogonal' bridges the gaps."
    return IdentificationError(
        f"There are too few periods: no {panel.unit.name!r} has complete rows, lags "
        f"included, in two consecutive periods of {panel.periods.name!r}, so nothing can "
        f"be differenced. A model with p lags needs p + 2 periods. {remedy}"
    )


def _check_identified(
    panel: Panel, equations: Equations, instruments: InstrumentSet, gmm: DynamicGMM
) -> None:
    """Refuse a model that fails the order or the rank condition, or fits exactly."""
    count, size = gmm.zx.shape
    names = [panel.x.names[j] for j in equations.kept]
    instrumented = [name for name in instruments.instrumented(panel) if name in names]
    if count < size:
        given = ", ".join(map(str, instruments.lagged)) or "the third part"
        raise IdentificationError(
            f"There are too few instruments: {count} for {counted(size, 'coefficient')}. "
            f"The regressors {listing(instrumented)} do not instrument themselves, and "
            f"{given} supplies too few in {counted(panel.periods.size, 'period')}. Add "
            "lags or variables to the third part, or remove regressors."
        )
    # The constants come first, so that a term is the one to be named.
    order = np.roll(np.arange(size), size - len(names))
    kept = order[independent_columns(gmm.zx[:, order], np.full(size, 1e-8))]
    if len(kept) < size:
        lost = [name for j, name in enumerate(names) if j not in kept]
        raise IdentificationError(
            f"The instruments do not identify {listing(lost) or 'the period effects'}: "
            "they predict nothing of it that they do not predict of the other regressors. "
            "Remove it, or add instruments to the third part."
        )
    left = gmm.residuals(np.linalg.lstsq(gmm.zx, gmm.zy, rcond=None)[0])
    exact = np.linalg.norm(left) <= PRECISION * np.linalg.norm(panel.y)
    if exact or np.count_nonzero(gmm.units.counts) < 2:
        raise IdentificationError(
            "No error is left to estimate a weight matrix from: the regressors fit "
            f"{panel.outcome!r} exactly, or only one unit has enough periods. Check that "
            "the outcome varies within units, and that no regressor repeats it."
        )
