"""Results of the imputation estimator."""

from dataclasses import replace
from typing import Any, NoReturn

from ....base.aggregate import AggregateResults
from ....inference.event_study import EventStudy
from ....support.errors import IdentificationError, PanelDataError
from ..results import DifferenceInDifferencesResults


class ImputationResults(DifferenceInDifferencesResults):
    """Results of ``did(estimator="imputation")``: the effects by event time.

    The effects are measured from the mean of all untreated periods, and the placebos from
    the periods before the earliest placebo. So no event time is zero by construction.
    """

    @property
    def _event_study(self) -> EventStudy:
        return replace(super()._event_study, one_reference=False)

    def aggregate(self, by: str = "event") -> AggregateResults:  # noqa: D102
        try:
            return super().aggregate(by)
        except IdentificationError as error:
            if by != "cohort" or self._current()._request.kind != "cluster":
                raise
            # The fit had its errors, so only the cohorts' placebos can be lacking.
            raise IdentificationError(
                "Every cohort has one treated cluster, so its standard error must come "
                "from placebos. With estimator='imputation' those need controls that stay "
                "untreated through all of the cohort's periods, and there are too few. "
                "Fit with estimator='dr' and call aggregate('cohort') on those results, "
                "or fit with leads=0 for each cohort's effect in its first period."
            ) from error

    def _sensitivity(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise PanelDataError(
            "sensitivity() needs effects and placebos that are measured from the same "
            "period, and those of estimator='imputation' are not. Fit with estimator='dr' "
            "and call it on those results."
        )
