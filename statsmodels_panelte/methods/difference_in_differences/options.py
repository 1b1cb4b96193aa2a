"""The options of the difference in differences, checked and frozen."""

from dataclasses import dataclass

import numpy as np

from ...panel.needs import Needs
from ...panel.source import Source
from ...support.errors import PanelDataError, show
from ...support.options import choice, flag, inapplicable, integer
from ...support.storage import Stored
from ...support.types import Array

#: The estimators of Callaway and Sant'Anna (2021), which compare two periods at a time.
TWO_PERIOD = ("dr", "reg", "ipw")
SYNTHETIC = ("synthetic", "synthetic_control")
ESTIMATORS = (*TWO_PERIOD, "imputation", *SYNTHETIC)
DEFAULT_PLACEBO = 5
MAX_DEGREE = 5


@dataclass(frozen=True)
class DidOptions(Stored):
    """The arguments of `DifferenceInDifferences`, which describes them.

    `leads` and `placebo` are None for "all", and `eligible` is the name of a column.
    """

    estimator: str = "dr"
    controls: str = "not_yet"
    leads: int | None = None
    placebo: int | None = DEFAULT_PLACEBO
    balanced: bool = False
    anticipation: int = 0
    panel: bool | None = None
    eligible: str | None = None
    normalized: bool = False
    baseline_degree: int | None = None

    @property
    def reference(self) -> int:
        """The event time of the last period that the treatment does not affect."""
        return -1 - self.anticipation

    def reports(self, event_times: Array) -> Array:
        """Tell which of these event times are asked for by `placebo` and `leads`."""
        first = np.inf if self.placebo is None else max(self.placebo, self.anticipation)
        last = np.inf if self.leads is None else self.leads
        return (event_times >= -first) & (event_times <= last)

    def needs(self, by: str | None) -> Needs:
        """Say what the estimator asks of the data."""
        return Needs(
            "did",
            treatment="single",
            time="lags",
            treatment_spells=True,
            by=by,
            lone_treatment=True,
            row_weights=True,
            repeated_rows=True,
            strata=True,
            period_columns=True,
            columns=(("eligible", self.eligible),) if self.eligible else (),
        )


def _periods(name: str, value: object) -> int | None:
    """Read a number of periods, or "all" as None."""
    if isinstance(value, str):
        if value != "all":
            raise PanelDataError(
                f"`{name}` must be a whole number or 'all'; got {show(value)}."
            )
        return None
    return integer(name, value, 0)


def read_options(
    source: Source,
    *,
    estimator: str,
    controls: str | None,
    leads: int | str,
    placebo: bool | int | str,
    balanced: bool,
    anticipation: int,
    panel: bool | None,
    eligible: str | None,
    normalized: bool,
    baseline_degree: int | None,
) -> DidOptions:
    """Check the arguments, alone and together."""
    if "other" not in source.roles and sorted(source.roles) != ["time", "unit"]:
        raise PanelDataError(
            "did needs the unit and the period after the bar, as in 'y ~ d | id + year'."
        )
    estimator = choice("estimator", estimator, ESTIMATORS)
    if controls is None:
        controls = "never" if estimator in SYNTHETIC else "not_yet"
    if isinstance(placebo, bool | np.bool_):
        placebo = DEFAULT_PLACEBO if placebo else 0
    if baseline_degree is not None:
        baseline_degree = integer("baseline_degree", baseline_degree, 0)
        if baseline_degree > MAX_DEGREE:
            raise PanelDataError(
                f"`baseline_degree` may be at most {MAX_DEGREE}; got {baseline_degree}."
            )
    options = DidOptions(
        estimator,
        choice("controls", controls, ("not_yet", "never")),
        _periods("leads", leads),
        _periods("placebo", placebo),
        flag("balanced", balanced),
        integer("anticipation", anticipation, 0),
        None if panel is None else flag("panel", panel),
        eligible,
        flag("normalized", normalized),
        baseline_degree,
    )
    if options.balanced and options.leads is None:
        raise PanelDataError(
            "balanced=True keeps the cohorts that are seen through `leads`, so it needs "
            "a number there, such as leads=3."
        )
    if estimator not in TWO_PERIOD:
        inapplicable(
            f"to estimator={estimator!r}",
            eligible=eligible,
            normalized=options.normalized,
            baseline_degree=baseline_degree,
        )
    if eligible:
        inapplicable("to a triple difference", normalized=options.normalized)
    if estimator in SYNTHETIC and controls != "never":
        raise PanelDataError(
            f"estimator={estimator!r} takes the never treated as its controls, so "
            f"controls={controls!r} does not apply. Remove it."
        )
    return options
