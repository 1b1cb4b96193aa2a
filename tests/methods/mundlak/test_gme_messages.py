"""Hopeless designs, and options that would do nothing."""

import numpy as np
import pytest

import statsmodels_panelte as pte

simulate = pte.simulate.arkhangelsky_imbens
FORMULA = "y ~ d + x | unit"


@pytest.fixture(scope="module")
def frame():
    return simulate(200, 6, rng=5)


@pytest.mark.parametrize("estimator", ["aipw", "linear", "partial"])
def test_no_movers(frame, estimator):
    with pytest.raises(pte.IdentificationError, match="no movers"):
        pte.gme(FORMULA, frame.assign(d=frame.unit % 2), estimator=estimator).fit()


def test_too_few_groups_for_the_folds(frame):
    with pytest.raises(pte.IdentificationError, match="5 folds for only 3 groups"):
        pte.gme(FORMULA, frame[frame.unit < 3]).fit()
    lone = frame.assign(d=(frame.index == 0).astype(int))
    with pytest.raises(pte.IdentificationError, match="Too few movers"):
        pte.gme(FORMULA, lone).fit()


def test_separation_names_the_covariate(frame):
    frame = frame.assign(z=frame.d + 0.01 * np.sin(frame.index))
    with pytest.raises(pte.IdentificationError, match="No overlap.*separated.*'z'"):
        pte.gme("y ~ d + x + z | unit", frame).fit()


@pytest.mark.parametrize("overlap", [None, (0, 1)])
def test_a_rare_dummy_that_separates_is_trimmed(frame, overlap):
    rare = (frame.d == 1) & (frame.index % 40 == 0)
    res = pte.gme(
        "y ~ d + x + rare | unit", frame.assign(rare=rare), overlap=overlap
    ).fit()
    assert not res.sample[rare].any()
    assert res.params["d"] == pytest.approx(
        pte.gme(FORMULA, frame).fit().params["d"], 0.1
    )


def test_a_fold_learns_nothing_from_its_own_rows(frame):
    """A dummy that is set in one row separates it, but only for the other folds."""
    row = frame.index[pte.gme(FORMULA, frame).fit().sample & (frame.d == 1)][0]
    res = pte.gme(
        "y ~ d + x + lone | unit", frame.assign(lone=frame.index == row)
    ).fit()
    assert res.sample[row]


def test_poor_overlap_and_extreme_weights(frame):
    with pytest.warns(pte.PanelWarning, match="Poor overlap.*'x'"):
        pte.gme(FORMULA, frame.eval("x = x + 4 * d"), repeats=1).fit()
    row = frame.index[pte.gme(FORMULA, frame).fit().sample & (frame.d == 1)][0]
    outlier = frame.assign(x=frame.x.mask(frame.index == row, -15))
    with pytest.warns(pte.PanelWarning, match="Extreme weights"):
        pte.gme(FORMULA, outlier, overlap=(0, 1)).fit()


def test_too_many_scores_come_with_a_remedy():
    frame = simulate(40, 20, rng=0).sample(frac=0.8, random_state=0)
    with pytest.warns(pte.PanelWarning, match="noisy.*'time' make up 19"):
        pte.gme(f"{FORMULA} + time", frame).fit()
    with pytest.warns(pte.PanelWarning, match="too small.*a trend"):
        pte.gme(f"{FORMULA} + time", frame, folds=1).fit()
    pte.gme("y ~ d + x + time | unit", frame).fit()


@pytest.mark.filterwarnings("ignore:With the products of scores")
def test_a_held_out_separated_row_does_not_inflate_the_errors():
    """The last wave has few rows, which some training sets separate."""
    frame = simulate(150, design="slopes")
    frame = frame[np.random.default_rng(0).random(len(frame)) > 0.15].copy()
    frame["wave"] = frame.groupby("unit").cumcount()
    frame = frame.drop(frame.index[::37])
    crossed, pooled = (
        pte.gme("y ~ d + x | unit + wave | d:x", frame, estimator="ipw", folds=k).fit()
        for k in (5, 1)
    )
    assert crossed.bse["d"] < 2 * pooled.bse["d"]
    errors = [res.quantile_effects(0.5).std_err.item() for res in (crossed, pooled)]
    assert errors[0] < 2 * errors[1]


def test_a_collinear_covariate_is_named(frame):
    with pytest.warns(pte.PanelWarning, match="collinear.*'z', 't'"):
        res = pte.gme(
            "y ~ d + x + z + t | unit + time",
            frame.eval("z = 2 * x + 1\nt = time ** 2"),
        ).fit()
    assert res.params["d"] == pte.gme(f"{FORMULA} + time", frame).fit().params["d"]


def test_a_treatment_coded_one_and_two(frame):
    frame = frame.eval("d = d + 1")
    with pytest.raises(pte.PanelDataError, match="binary"):
        pte.gme(FORMULA, frame, estimator="aipw")
    with pytest.warns(pte.PanelWarning, match="read as a dose"):
        pte.gme(FORMULA, frame).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d * x | unit", {}, "built from it; got 'd:x'"),
        ("y ~ I(x > 0) + x | unit", {}, "'x' is built from the treatment"),
        ("y ~ d | time", {"unit": "unit"}, "first after the bar"),
        (FORMULA, {"estimator": "dr"}, "`estimator` must be one of"),
        (FORMULA, {"folds": 0}, "`folds` must be"),
        (FORMULA, {"n_jobs": 0}, "`n_jobs` must not be 0"),
        (FORMULA, {"levels": "drop"}, "`levels` must be one of"),
        (FORMULA, {"repeats": 0}, "`repeats` must be"),
        (FORMULA, {"folds": 1, "repeats": 2}, "`repeats` does not apply"),
        (FORMULA, {"estimator": "linear", "repeats": 2}, "`repeats` does not apply"),
        (FORMULA, {"folds": 1, "rng": 0}, "`rng` does not apply"),
        (FORMULA, {"folds": 1, "n_jobs": 2}, "`n_jobs` does not apply"),
        ("y ~ x | unit", {"n_jobs": 2}, "`n_jobs` does not apply"),
        (f"{FORMULA} | d:y", {}, "'d:y' is built from the outcome"),
        (FORMULA, {"overlap": (0.9, 0.1)}, "`overlap` must be"),
        (FORMULA, {"n_types": 3}, "`n_types` does not apply"),
        (FORMULA, {"balancing": "mixture", "n_types": 99}, "at most 50"),
        (FORMULA, {"estimator": "ipw", "outcome": "forest"}, "`outcome` does not"),
        (FORMULA, {"estimator": "linear", "folds": 5}, "`folds` does not"),
        (
            FORMULA,
            {"estimator": "linear", "balancing": "select"},
            "`balancing` does not",
        ),
        (FORMULA, {"estimator": "partial", "target": "sample"}, "`target` does not"),
        ("y ~ x | unit", {"overlap": (0.1, 0.9)}, "non-binary treatment"),
    ],
)
def test_refused_options(frame, formula, options, message):
    with pytest.raises(pte.PanelDataError, match=message):
        pte.gme(formula, frame, **options)


def test_refused_covariances(frame):
    with pytest.raises(pte.PanelDataError, match="target='sample'"):
        pte.gme(FORMULA, frame, target="sample").fit("bootstrap")
    with pytest.raises(pte.PanelDataError, match="jackknife is not valid"):
        pte.gme(FORMULA, frame, propensity="forest").fit("cluster-crv3")


def test_endless_repeats_are_refused(frame):
    with pytest.raises(pte.PanelDataError, match="the limit is 10,000"):
        pte.gme(FORMULA, frame, repeats=10**9)
