"""An event study's aggregates, its chosen horizons, and its sensitivity."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import statsmodels_panelte as pte
from tests.panels import RAW

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
TWO = "y ~ d | unit + time"
STUDY = {"leads": "all", "controls": "not_yet"}
GROUPINGS = ["event", "cohort", "calendar", "cell"]


def staggered(units=60, starts=(3, 4, 5, 99), periods=7, seed=0):
    rng = np.random.default_rng(seed)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    start = np.resize(starts, units)[unit]
    x, noise = rng.normal(size=(2, len(unit)))
    frame = pd.DataFrame({"unit": unit, "time": time, "start": start, "x": x})
    frame["d"], frame["noise"] = (time >= start) * 1, noise
    frame["y"] = x + noise + frame.d * (1 + time - 0.5 * start)
    return frame.assign(w=1.0 + unit % 3, region=unit // 3)


def numbers(table):
    return table[["estimate", "std_err"]].to_numpy().squeeze()


def test_the_aggregates_are_those_of_rs_did(castle):
    # did 2.5.1: aggte() of att_gt(control_group="notyettreated", weightsname="popwt",
    # base_period="universal", bstrap=FALSE), with adoption dated by lag0.
    data = castle.assign(d=(castle.lag0 > 0).groupby(castle.sid).cummax() * 1)
    model = pte.wfe("l_homicide ~ d | sid + year", data, weights="popwt", **STUDY)
    fit = model.fit(cov_kwds=RAW)
    cohorts, periods = fit.aggregate("cohort"), fit.aggregate("calendar")
    pairs = [
        (fit.aggregate("cell").average_effect(), [0.1066359907, 0.02400739776]),
        (fit.average_effect(weights="equal"), [0.1047116413, 0.02732761586]),
        (cohorts.average_effect(), [0.1045585255, 0.02401123761]),
        (periods.average_effect(), [0.07970416303, 0.02068830272]),
        (cohorts.effects().loc[["d[cohort=2007]"]], [0.09573277005, 0.03315691395]),
        (periods.effects().loc[["d[period=2008]"]], [0.09526315872, 0.03628917937]),
    ]
    for table, expected in pairs:
        assert_allclose(numbers(table), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d + x | unit + time", {}),
        ("y ~ d | unit + time | x", {"refine": "weighting"}),
    ],
)
def test_the_influence_is_the_derivative_in_a_units_weight(formula, options):
    frame = staggered(48)
    frame = frame[(frame.unit % 7 > 0) | (frame.time < 6)]

    def fit(weights):
        model = pte.wfe(formula, frame, weights=weights, **STUDY, **options)
        return model.fit(cov_kwds=RAW)

    at = fit(frame.w)
    for unit in (0, 2, 7):  # an early switcher that leaves, a late one, and a control
        moved = fit(frame.w * (1 + 1e-6 * (frame.unit == unit)))
        for by in ("cohort", "calendar"):
            found = at.aggregate(by)
            slopes = (moved.aggregate(by).params - found.params) / 1e-6
            assert_allclose(found.influence.loc[unit], slopes, atol=2e-6)


def test_with_one_cohort_the_cells_are_the_event_study():
    fit = pte.wfe(TWO, staggered(starts=(3, 99, 99)), **STUDY).fit(cluster="region")
    for by in ("cell", "calendar"):
        assert_allclose(fit.aggregate(by).effects(), fit.effects())
    whole = fit.aggregate("cohort").effects()
    assert_allclose(numbers(whole), numbers(fit.average_effect()))


@pytest.mark.slow
def test_the_jackknife_refits_the_aggregate():
    frame = staggered(16)
    found = pte.wfe(TWO, frame, **STUDY).fit("cluster-crv3").aggregate("cohort")
    fits = (pte.wfe(TWO, frame[frame.unit != i], **STUDY).fit() for i in range(16))
    changes = np.array([fit.aggregate("cohort").params - found.params for fit in fits])
    assert_allclose(found.cov_params(), changes.T @ changes * 15 / 16)
    assert found.get_robustcov_results("cluster").cov_type == "cluster"


@pytest.mark.parametrize("by", GROUPINGS)
def test_an_aggregate_is_a_result_like_any_other(by):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    frame = staggered().assign(half=lambda f: f.unit // 30)
    model = pte.wfe(
        "y ~ d + x | unit + time", frame, placebo=2, moderator="half", **STUDY
    )
    fit = model.fit()
    found = fit.aggregate(by)
    first = found.params.index[0]
    assert list(found.effects().index) == list(found.params.index)
    assert found.t_test(f"{first} = 0").pvalue == pytest.approx(found.pvalues[first])
    assert first in str(summary_col([found, fit]))
    assert len(pte.compare({"a": found, "b": fit}).differences()) == 1
    assert found.plot(figure.subplots(), band=True) is figure
    found.save(file := io.BytesIO(), remove_data=True)
    loaded = pte.AggregateResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(found.summary())
    assert list(loaded.average_effect().index) == ["average[half=0]", "average[half=1]"]
    assert fit.sample.any()  # the fit keeps its data


def test_chosen_horizons_are_those_of_a_shorter_study():
    frame, options = staggered(), {"controls": "not_yet", "placebo": 3}
    fit = pte.wfe(TWO, frame, leads="all", **options).fit()
    short = pte.wfe(TWO, frame, leads=2, balanced=False, **options).fit()
    assert_allclose(fit.average_effect(range(3)), short.average_effect())
    assert_allclose(fit.average_effect(1), fit.effects().loc[["d[1]"]])
    for kind in ("relative", "smoothness"):
        expected = short.sensitivity([0.5], kind=kind)
        assert_allclose(fit.sensitivity([0.5], range(3), kind), expected, rtol=1e-6)
    assert_allclose(fit.average_effect(0.1), fit.average_effect(alpha=0.1))
    assert_allclose(fit.sensitivity(1, 0.1), fit.sensitivity(1, alpha=0.1))
    for wrong in (-2, [0, 9], []):
        with pytest.raises(pte.PanelDataError, match="0, 1, 2 and 3|0, 1, 2, 3"):
            fit.average_effect(wrong)


def test_straight_trends_are_at_the_edge_of_both_bounds():
    frame = staggered()
    frame["y"] = frame.time * (frame.start % 9) + 1e-4 * frame.noise
    fit = pte.wfe(TWO, frame, placebo=3, **STUDY).fit()
    # The cohorts' shares are estimated, which is the only noise left.
    average = fit.average_effect().iloc[0]
    relative, smooth = fit.sensitivity(1).iloc[0], fit.sensitivity(0, kind="smoothness")
    assert average.ci_low > 1
    assert relative.ci_low < 0 < relative.ci_high
    assert smooth.mean(axis=1).item() == pytest.approx(0, abs=1e-3)
    fit.remove_data()
    assert_allclose(fit.sensitivity(1).iloc[0], relative)


def test_own_steps_are_the_placebos_if_the_units_are_the_same():
    frame, options = staggered(starts=(4, 99)), {"leads": 2, "placebo": 4}
    own, placebos = (
        pte.wfe(TWO, frame, controls=controls, **options).fit()
        for controls in ("not_yet", "never")
    )
    for kind in ("relative", "smoothness"):
        assert_allclose(*(f.sensitivity(kind=kind) for f in (own, placebos)), rtol=1e-5)


def test_switchers_without_an_earlier_step_are_counted():
    fit = pte.wfe(TWO, staggered(starts=(1, 4, 99)), placebo=3, **STUDY).fit()
    with pytest.warns(pte.IdentificationWarning, match="20 of the 40 switches"):
        fit.sensitivity()


@pytest.mark.parametrize(
    ("horizons", "expected"),
    [
        (0, [[0.02945, 0.18755], [-0.03376, 0.26349], [-0.11532, 0.40032]]),
        (None, [[0.04596, 0.22668], [-0.29023, 0.57269], [-0.82440, 1.26613]]),
    ],
)
def test_smoothness_agrees_with_honestdid(castle, horizons, expected):
    # honestdid 0.1.1: find_optimal_flci(params, cov, M, 5, 5, l_vec), with l_vec the first
    # period or equal weights. It simulates its quantiles, and so has three digits.
    start = castle.year.where(castle.lag0 > 0).groupby(castle.sid).transform("min")
    data = castle.assign(d=(castle.year >= start) * 1)[start.isna() | (start == 2006)]
    fit = pte.fe("l_homicide ~ event(d, -6, 4) | sid + year", data).fit(use_t=False)
    found = fit.sensitivity([0, 0.03, 0.1], horizons, "smoothness")
    assert_allclose(found, expected, atol=1e-3)
    at_breakdown = fit.sensitivity(found.attrs["breakdown"], horizons, "smoothness")
    assert at_breakdown.ci_low.item() == pytest.approx(0, abs=1e-6)


def test_resampling_warns_that_it_misses_the_noise_of_a_cohort_of_one():
    frame = staggered(starts=(3, 99)).assign(
        d=lambda f: f.d | (f.unit == 1) & (f.time > 4)
    )
    fit = pte.wfe(TWO, frame.astype({"d": int}), **STUDY).fit("bootstrap", {"reps": 12})
    with pytest.warns(pte.PanelWarning) as caught:
        fit.aggregate("cohort")
    assert any(
        "one cluster" in str(w.message) and "=5]" in str(w.message) for w in caught
    )
