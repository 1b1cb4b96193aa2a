"""The two-period estimators of `did` on a Dask frame, against the same rows in memory."""

import copy
import io
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from statsmodels_panelte.columns import collected
from statsmodels_panelte.methods.difference_in_differences.two_period import (
    first_stages,
)
from tests.methods.difference_in_differences.literal_comparisons import staggered
from tests.partitions.files import (
    CUTS,
    assert_same,
    counted,
    fitted,
    in_files,
    in_parquet,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_panelte.PanelWarning")
PLAIN, ADJUSTED = "y ~ d | unit + time", "y ~ d + x + z | unit + time"


@pytest.fixture(scope="module")
def panel():
    """Number the units by cohort, so that a file lacks most cohorts, or any control."""
    frame = staggered(3, units=240, gaps=0.08).rename(columns={"id": "unit"})
    frame.loc[frame.unit < 12, ["g", "d"]] = 1
    frame["unit"] = frame.groupby([frame.g.replace(0, 9), "unit"]).ngroup()
    frame["late"] = frame.g.where((frame.g > 0) | (frame.unit % 4 > 0), 8)
    frame = frame.assign(time=2000 + frame.t, state=frame.unit % 31)
    frame.loc[frame.unit.between(12, 19), "y"] = np.nan
    frame = frame[(frame.unit >= 120) | (frame.t != 7)]
    return frame.sort_values(["unit", "t"], ignore_index=True)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def by_cohort(frame):
    return in_files(frame, np.searchsorted([11, 19, 60, 170], frame.unit))


def agree(formula, frame, cut=by_cohort, **options):
    ours, theirs = (fitted(pte.did, formula, d, **options) for d in (cut(frame), frame))
    assert_same(ours, theirs)
    assert_allclose(ours.average_effect(), theirs.average_effect(), rtol=1e-8)
    return ours, theirs


@pytest.mark.slow
def test_units_may_be_split_between_files(panel, never_collected):
    agree(PLAIN, panel, CUTS["by year"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (PLAIN, {"weights": "w", "placebo": "all", "controls": "never"}),
        (PLAIN, {"leads": 1, "balanced": True, "moderator": "young"}),
        ("y ~ d | unit + region:time", {"weights": "w"}),
        ("y ~ adopted(late) | unit + t", {"anticipation": 1}),
        ("y ~ d + x + I(2 * x) + np.sin(t) | unit + time", {"estimator": "reg"}),
        slow(ADJUSTED, {"weights": "w", "groups": "state", "leads": 1, "placebo": 2}),
        slow(
            ADJUSTED,
            {"estimator": "ipw", "moderator": "young", "leads": 0, "placebo": 0},
        ),
    ],
)
def test_options(panel, formula, options, never_collected):
    agree(formula, panel, **options)


@pytest.mark.slow
def test_small_cohorts_with_few_controls_and_separated_logits(never_collected):
    frame = staggered(1, units=30).rename(columns={"id": "unit", "t": "time"})
    frame["x"] += 4 * (frame.g == 4)
    ours, _ = agree(ADJUSTED, frame, lambda f: in_files(f, f.unit // 15), placebo=0)
    assert "Separated logits" in str(ours.summary())


def test_repeated_rows_are_averaged_if_they_are_a_panel(panel, never_collected):
    again = panel[panel.unit > 200].assign(y=lambda f: f.z)
    agree(PLAIN, pd.concat([panel, again], ignore_index=True), panel=True)


@pytest.mark.parametrize(
    ("by", "options"),
    [
        ("event", {"moderator": "young"}),
        slow("cohort", {"weights": "w"}),
        ("cohort", {"groups": "state"}),
    ],
)
def test_aggregates_need_no_rows(panel, by, options, never_collected):
    fits = (fitted(pte.did, PLAIN, d, **options) for d in (by_cohort(panel), panel))
    ours, theirs = (fit.aggregate(by) for fit in fits)
    assert_same(ours, theirs)
    assert_allclose(ours.average_effect(), theirs.average_effect(), rtol=1e-8)
    bands = (own.effects(simultaneous=True) for own in (ours, theirs))
    assert_allclose(*bands, rtol=1e-6)


def test_the_frame_is_read_three_times_and_twice_more_for_an_aggregate(panel):
    data, reads = counted(panel)
    res = fitted(pte.did, PLAIN, data)
    res.aggregate("event").summary()
    assert reads[1] == 3
    res.aggregate("cohort").summary()
    assert reads[1] == 5


def test_an_iteration_of_all_the_logits_is_one_read(panel, monkeypatch):
    sizes, advanced = [], first_stages.CohortLogits.advanced

    def noted(self, sums):
        sizes.append(len(self.mass))
        return advanced(self, sums)

    monkeypatch.setattr(first_stages.CohortLogits, "advanced", noted)
    data, reads = counted(panel)
    fitted(pte.did, ADJUSTED, data, leads=1, placebo=0)
    assert sizes == [6] * len(sizes)  # three cohorts at two event times
    assert len(sizes) <= 7
    assert reads[1] == 5 + len(sizes) - 1  # the first step needs only the moments


def test_the_first_step_of_a_logit_follows_from_the_moments():
    rng = np.random.default_rng(0)
    x, w = rng.exponential(size=(3, 2, 50)), rng.uniform(1, 2, (3, 50))
    on_treated = w * (rng.random((3, 50)) < 0.3)
    arms = [
        first_stages.ArmMoments.of(x, w, own, True)
        for own in (on_treated, w - on_treated)
    ]
    start = first_stages.CohortLogits.starting(*arms)
    design = first_stages.centred_design(x, start.centre)
    literal = first_stages.LogitSums.of(design, w, on_treated, start.coefficients)
    for name, ours in vars(first_stages.LogitSums.of_constant(*arms)).items():
        assert_allclose(ours, getattr(literal, name), atol=1e-12)


def test_an_aggregate_notices_that_the_files_have_changed(panel):
    frame = panel.copy()
    res = fitted(pte.did, PLAIN, counted(frame)[0])
    frame["y"] += frame.d
    with pytest.raises(pte.PanelDataError, match="no longer holds"):
        res.aggregate("calendar")


@pytest.mark.parametrize(
    ("change", "options", "why"),
    [
        (lambda f: f, {"estimator": "synthetic"}, "synthetic weights"),
        (lambda f: f, {"eligible": "young"}, "triple difference"),
        (lambda f: f.assign(d=f.d * (1 + (f.unit == 100))), {}, "doses"),
        (lambda f: f, {"baseline_degree": 1}, "doses"),
        (lambda f: f.assign(m=f.x > 0), {"moderator": "m"}, "varies within"),
        (lambda f: pd.concat([f, f[f.unit == 100]]), {}, "cross-sections"),
    ],
)
def test_what_needs_the_rows_says_why(panel, change, options, why, monkeypatch):
    def refuse(data, columns=None, why=""):
        raise InterruptedError(why)

    monkeypatch.setattr(collected, "collect", refuse)
    with pytest.raises(InterruptedError, match=why):
        fitted(pte.did, PLAIN, by_cohort(change(panel)), **options)


@pytest.mark.parametrize("kept", ["g == 3", "g <= 1", "g == 0 or t != g - 1"])
def test_refusals_are_those_in_memory(panel, kept, never_collected):
    frame, messages = panel.query(kept), []
    for data in (by_cohort(frame), frame):
        with pytest.raises(pte.IdentificationError) as caught:
            fitted(pte.did, "y ~ adopted(g) | unit + t", data)
        messages.append(str(caught.value))
    assert messages[1].startswith(messages[0])  # in memory, it adds the rows dropped


ARGUMENTS = {
    "aggregate": ("cohort",),
    "placebo_pvalues": {"reps": 19},
    "wild_test": {"reps": 19},
    **dict.fromkeys(["t_test", "f_test", "wald_test"], "first"),
}


def answer(res, name):
    """Return a member's value, the result of calling it, or its refusal."""
    try:
        if callable(value := getattr(res, name)):
            given = ARGUMENTS.get(name, ())
            given = (np.eye(len(res.params))[:1],) if given == "first" else given
            value = value(**given) if isinstance(given, dict) else value(*given)
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        return str(error)
    return value


def assert_equal(ours, theirs):
    if hasattr(theirs, "average_effect"):
        assert_same(ours, theirs)
    elif hasattr(theirs, "as_text"):
        assert Counter(str(ours).split()) == Counter(str(theirs).split())
    elif hasattr(theirs, "pvalue") and not isinstance(theirs, pd.DataFrame):
        assert_allclose(ours.pvalue, theirs.pvalue, rtol=1e-7)
    elif isinstance(theirs, pd.DataFrame | pd.Series):
        pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(theirs))
    elif isinstance(theirs, np.ndarray | float):
        assert_allclose(ours, theirs, rtol=1e-8)
    elif hasattr(theirs, "table"):
        assert str(ours) == str(theirs)
    else:
        assert ours == theirs


@pytest.mark.slow
@pytest.mark.parametrize("by", [None, "event", "calendar"])
def test_every_member_is_that_in_memory(panel, by):
    data = in_files(panel, (panel.unit > 60) * 1)
    fits = [fitted(pte.did, PLAIN, d, leads=1, placebo=2) for d in (data, panel)]
    ours, theirs = (fit.aggregate(by) if by else fit for fit in fits)
    skipped = {"model", "plot", "save", "load", "remove_data", "initialize"}
    for name in sorted({n for n in dir(theirs) if n[0] != "_"} - skipped):
        assert_equal(answer(copy.copy(ours), name), answer(theirs, name))
    copy.copy(ours).save(file := io.BytesIO())
    file.seek(0)
    assert_equal(type(ours).load(file).sample, theirs.sample)
    ours.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    assert_equal(type(ours).load(file).average_effect(), theirs.average_effect())


def test_a_pickle_and_a_plot_need_no_rows(panel, tmp_path, never_collected):
    pytest.importorskip("pyarrow")
    pytest.importorskip("matplotlib")
    data = in_parquet([panel[panel.unit < 99], panel[panel.unit >= 99]], tmp_path)
    res = pickle.loads(pickle.dumps(fitted(pte.did, PLAIN, data)))
    ours = pickle.loads(pickle.dumps(res.aggregate("cohort")))
    assert_same(ours, fitted(pte.did, PLAIN, panel).aggregate("cohort"))
    assert all(own.plot(band=True).axes[0].collections for own in (res, ours))
