"""Reading one column's values."""

import pandas as pd
import pyarrow as pa
import pytest

from statsmodels_panelte import PanelDataError
from statsmodels_panelte.columns.values import factorize


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.list_(pa.int64()))])
def test_lists_in_cells_are_refused_by_name(dtype):
    with pytest.raises(PanelDataError, match="'d' holds values such as"):
        factorize(pd.Series([[1], [2]], dtype=dtype), "d")
