"""Patterns of treatment and of covariates that the assumptions rule out."""

import numpy as np
import pytest

import statsmodels_panelte as pte
from statsmodels_panelte.methods.marginal_structural.pairs.cautions import (
    covariate_remembers_treatment,
)
from statsmodels_panelte.support.cautions import held_warnings
from tests.methods.marginal_structural.campaigns import msm, with_memory

DID = r"pte.did\('y ~ d \| unit \+ time', data\)"


@pytest.fixture(scope="module")
def laws():
    frame = with_memory(60, 12, 0.5)
    return frame.assign(d=1 * (frame.time > frame.unit % 15), y=frame.y + frame.time)


@pytest.mark.parametrize("estimator", ["iptw", "pairs"])
@pytest.mark.parametrize(("d", "never"), [("d", "stops"), ("1 - d", "starts")])
def test_a_treatment_that_is_never_reversed_is_refused(laws, estimator, d, never):
    frame = laws.eval(f"d = {d}").sample(frac=0.9, random_state=0)
    frame = frame.assign(d=frame.d.mask(frame.index % 17 == 0))
    model = msm(frame, "y ~ d | unit", "d ~ x", estimator=estimator, outcomes="all")
    with pytest.raises(pte.IdentificationError, match=f"never {never}.*{DID}"):
        model.fit()


def test_the_call_that_is_named_finds_no_effect_in_a_trend(laws):
    frame = laws.assign(y=laws.time + np.random.default_rng(0).normal(size=len(laws)))
    with held_warnings():
        row = pte.did("y ~ d | unit + time", frame).fit().average_effect().iloc[0]
    assert row.ci_low < 0 < row.ci_high


def test_ordinary_weighting_takes_such_a_treatment(laws):
    with held_warnings():
        assert msm(laws, "y ~ d", "d ~ x", outcomes="all").fit().nobs == len(laws)


def test_one_repeal_does_not_make_laws_suitable(laws):
    frame = laws.assign(d=laws.d.mask((laws.unit == 0) & (laws.time == 5), 0))
    with pytest.warns(pte.PanelWarning) as caught:
        msm(frame, "y ~ d | unit", "d ~ x", outcomes="all").fit()
    assert "starts 45 times and stops only 1 time" in str(caught[0].message)
    with pytest.raises(
        pte.IdentificationError, match=f"outcomes used. In these.*{DID}"
    ):
        msm(frame, "y ~ d | unit", "d ~ x").fit()


def test_a_treatment_of_one_period_is_sent_to_did(laws):
    frame = laws.assign(d=1 * (laws.time == laws.unit % 15))
    with pytest.raises(pte.IdentificationError, match=f"never lasts.*{DID}"):
        msm(frame, propensity="d ~ lag(d) + x").fit()


@pytest.mark.parametrize("estimator", ["iptw", "pairs"])
def test_the_summary_counts_unused_outcomes(estimator):
    def summary(frame, **options):
        with held_warnings():
            res = msm(frame, propensity="d ~ x", estimator=estimator, **options).fit()
        return " ".join(str(res.summary()).split())

    frame = with_memory(100, 10, 0.0)
    assert "leaves 900 earlier outcomes unused. outcomes='all'" in summary(frame)
    assert "unused" not in summary(frame, outcomes="all")
    assert "unused" not in summary(frame.assign(y=frame.y.where(frame.time == 9)))


def memory_cautions(frame):
    with held_warnings() as found:
        msm(frame, propensity="d ~ x", estimator="pairs").fit()
    return [c.values for c in found if c.is_a(covariate_remembers_treatment)]


def test_pairs_warn_of_a_covariate_that_remembers_treatment():
    frame = with_memory(3000, 10, 0.9)
    (found,) = memory_cautions(frame)
    assert found["persistence"] == pytest.approx(0.9, abs=0.07)
    (rescaled,) = memory_cautions(frame.assign(x=1e6 - 1e3 * frame.x))
    assert np.isclose(rescaled["left"], found["left"])


@pytest.mark.parametrize(("persistence", "response"), [(0.9, 0), (0.3, 0.5)])
def test_persistence_or_feedback_alone_is_no_memory(persistence, response):
    assert not memory_cautions(with_memory(3000, 10, persistence, response))
