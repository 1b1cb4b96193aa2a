import numpy as np
import pytest

from statsmodels_panelte.simulate import blackwell_yamauchi


@pytest.fixture(scope="module")
def data():
    """Campaigns of 6 to 10 periods, with some units that never switch."""
    frame = blackwell_yamauchi(120, 10, heterogeneity=2, outcomes="all", rng=3)
    frame = frame[frame["time"] <= 10 - frame["unit"] % 5].reset_index(drop=True)
    return frame.assign(
        d1=frame.groupby("unit")["d"].shift(),
        z=np.cos(frame["unit"]),
        s=1 + frame["unit"] % 3,
        last=~frame["unit"].duplicated(keep="last"),
    )
