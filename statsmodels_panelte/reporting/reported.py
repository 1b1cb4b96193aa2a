"""The members of a result that summaries and tables read.

The results class is in a higher layer, so it is described here by a protocol.
"""

from typing import Any, Protocol

import pandas as pd

from ..inference.covariance import Covariance
from ..inference.estimate import Estimate
from ..panel.data import Panel
from ..support.cautions import Caution


class Reported(Protocol):
    """The members of `PanelResults` that are reported."""

    model: Any
    params: pd.Series
    bse: pd.Series
    tvalues: pd.Series
    pvalues: pd.Series
    use_t: bool
    nobs: int
    cov_type: str
    estimand: str
    dropped: dict[str, int]
    _estimate: Estimate
    _covariance: Covariance
    _clusters: list[str]
    _notes: list[str]
    _warnings: list[Caution]

    @property
    def df_inference(self) -> pd.Series:
        """Each parameter's degrees of freedom."""

    def conf_int(self, alpha: float) -> pd.DataFrame:
        """Return each parameter's interval."""

    @property
    def _panel(self) -> Panel: ...

    def _facts(self) -> dict[str, str]: ...

    def _summary_notes(self, alpha: float) -> list[str]: ...

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]: ...
