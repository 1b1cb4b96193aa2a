"""hfe on a Dask frame gives what it gives in memory."""

import io
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.solvers.gmm import UnitGMM
from tests.partitions.files import CUTS, assert_same, counted, in_files

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")

FORMULA = "y ~ d + x1 | unit + time | w + x1"


@pytest.fixture(scope="module")
def data():
    """The first file has no usable row, and the next ones lack a period or any mover."""
    frame = pte.simulate.sakaguchi(450, 4, gamma=2, rng=0)
    frame.attrs.clear()
    rng, unit = np.random.default_rng(0), frame.unit
    frame = frame.assign(
        time=1999 + frame.time,
        d=frame.d.where(unit != 20, 0),
        x1=frame.x1.where(unit >= 20),
        s=1 + unit % 3 / 2,
        site=unit % 140,
        state=unit % 9,
        tag="u" + unit.astype(str),
        age=1e4 + unit % 7 + frame.time,
        noise=rng.normal(size=len(frame)),
        rare=frame.d.where(unit % 16 == 9, unit % 2),
    )
    gaps = (rng.random(len(frame)) < 0.05) | ((unit < 120) & (frame.time == 2000))
    return frame[~gaps].reset_index(drop=True)


def both(data, formula=FORMULA, fit=None, cut="whole units", **options):
    return [
        pte.hfe(formula, own, **options).fit(**fit or {})
        for own in (CUTS[cut](data), data)
    ]


def assert_same_fit(ours, theirs):
    assert_same(ours, theirs)
    assert ours.cov_type == theirs.cov_type
    for name in ("j", "first_stage_f", "zero_pvalue", "infinity_pvalue"):
        own, other = (getattr(res._stats, name) for res in (ours, theirs))
        assert_allclose(own or 0, other or 0, rtol=1e-7, atol=1e-12)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        (FORMULA, {"weights": "s"}, {"cluster": "site", "sandwich": "robust"}),
        ("y ~ d + age + x1 | unit + time | noise", {}, {}),
        ("y ~ rare + x1 | unit | w", {"time": "time", "weights": "s"}, {}),
        slow(FORMULA, {"gamma": 1.0, "weights": "s"}, {"cluster": "tag"}),
        slow(FORMULA, {"subset": "late", "intercepts": False}, {"cluster": "state"}),
        slow("y ~ d + x1 + x2 | unit", {"pooled": True, "common_slopes": True}, {}),
        slow("y ~ rare + x1 | unit + time", {}, {"cluster": "site"}),
    ],
)
def test_the_fit_is_that_in_memory(data, formula, options, fit, never_collected):
    data = data.assign(late=data.time > 2000)
    assert_same_fit(*both(data, formula, fit, **options))


@pytest.mark.slow
def test_units_that_are_split_between_files(data, never_collected):
    assert_same_fit(*both(data, cut="by year"))


@pytest.mark.parametrize(
    ("treatment", "sandwich", "cov_type", "expected"),
    [("d", "classical", "cluster", 5), ("rare", "auto", "cluster-crv3", 6)],
)
def test_the_number_of_reads(
    data, treatment, sandwich, cov_type, expected, never_collected
):
    """The second fit has the most to do: a robust sandwich, and two jackknives."""
    data = data[data.unit < 240]
    data = data.assign(rare=data.d.where(data.unit % 3 == 0, data.unit % 2))
    data = data.assign(y=data.y + 30 * data.x2)
    frame, reads = counted(data)
    res = pte.hfe(f"y ~ {treatment} + x1 | unit + time | w + x2", frame).fit(
        sandwich=sandwich
    )
    assert ("sandwich allows" in str(res.summary())) == (sandwich == "auto")
    res.heterogeneity_test()
    assert (res.cov_type, reads[1]) == (cov_type, expected)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["iterated", "cue"])
def test_an_update_of_the_weights_costs_one_read(
    data, method, monkeypatch, never_collected
):
    """Continuous updating also reads the frame for each derivative of its objective."""
    calls = Counter()
    for name in ("calc_weightmatrix", "projection"):

        def counting(*args, name=name, own=getattr(UnitGMM, name)):  # noqa: B008
            calls[name] += 1
            return own(*args)

        monkeypatch.setattr(UnitGMM, name, counting)
    data = data[data.unit < 240]
    (frame, reads), fit = counted(data), {"method": method, "sandwich": "classical"}
    ours = pte.hfe("y ~ d | unit | w", frame, pooled=True).fit(**fit)
    assert reads[1] <= 4 + calls.total()
    theirs = pte.hfe("y ~ d | unit | w", data, pooled=True).fit(**fit)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-7)


def test_an_error_is_decided_from_all_files(data, never_collected):
    frame = data.assign(d=data.d * (data.time != 2002))
    with pytest.raises(
        pte.IdentificationError, match=r"effect of '2002'.* treated rows"
    ):
        pte.hfe(FORMULA, in_files(frame, frame.unit.to_numpy() // 300)).fit()


@pytest.mark.slow
def test_what_needs_the_rows_collects_them(data):
    ours, theirs = both(data, "y ~ d + x1 | unit + time | noise", cut="one")
    saved = io.BytesIO()
    pickle.loads(pickle.dumps(ours)).save(saved)
    loaded = pickle.loads(saved.getvalue())
    for member in (
        lambda res: res.average_effect(population="movers"),
        lambda res: res.effects(population="treated"),
        lambda res: res.gamma_confidence_set(),
        lambda res: pd.DataFrame(res.gmm_results.model.momcond(res.params)),
    ):
        for res in (ours, loaded):
            pd.testing.assert_frame_equal(member(res), member(theirs), rtol=1e-7)
