"""Results of the imputation estimator."""

from dataclasses import replace
from typing import Any, NoReturn

from ....inference.event_study import EventStudy
from ....support.errors import PanelDataError
from ..results import DifferenceInDifferencesResults


class ImputationResults(DifferenceInDifferencesResults):
    """Results of ``did(estimator="imputation")``: the effects by event time.

    The effects are measured from the mean of all untreated periods, and the placebos from
    the periods before the earliest placebo. So no event time is zero by construction.
    """

    @property
    def _event_study(self) -> EventStudy:
        return replace(super()._event_study, one_reference=False)

    def _sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise PanelDataError(
            "sensitivity() needs effects and placebos that are measured from the same "
            "period, and those of estimator='imputation' are not. Fit with estimator='dr' "
            "and call it on those results."
        )
