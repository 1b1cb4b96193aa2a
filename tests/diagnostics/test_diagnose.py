"""The description of a panel, the four tests, and the advice."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import statsmodels_panelte as pte
from statsmodels_panelte.diagnostics.calls import folded
from tests.panels import flat, quiet, random_panel

FORMULA = "y ~ d + x | unit + time"


def diagnosed(units=1500, **options):
    return pte.diagnose(
        FORMULA, pte.simulate.imai_kim(units, **{"heterogeneity": 0, **options})
    )


def test_the_description_counts_by_hand():
    paths = ["0011", "1111", "0000", "1.01", ".100"]
    cells = [
        (i, t, int(d)) for i, p in enumerate(paths) for t, d in enumerate(p) if d != "."
    ]
    frame = pd.DataFrame(cells, columns=["unit", "time", "d"]).eval(
        "y = sin(unit * time + d)"
    )
    with quiet():
        found = pte.diagnose("y ~ d | unit + time", frame)
    residual = smf.ols("d ~ C(unit) + C(time)", frame).fit().resid
    assert found.panel.to_dict() == {
        "rows": 18,
        "rows_dropped": 0,
        "units": 5,
        "periods": 4,
        "balanced": False,
        "gaps": 1,
        "always_treated": 1,
        "never_treated": 1,
        "movers": 3,
        "switches_on": 2,
        "switches_off": 1,
        "negative_weight_share": (residual[frame.d == 1] < -1e-12).mean(),
    }


@pytest.mark.parametrize(
    ("name", "terms"), [("carryover", "before"), ("feedback", "after + before")]
)
def test_dynamic_tests_equal_dummy_regressions(name, terms):
    frame = random_panel(0, units=40, periods=9, gaps=0).sort_values(["unit", "time"])
    own = frame.groupby("unit").d
    rows = frame.assign(before=own.shift(), after=own.shift(-1)).dropna(
        subset=terms.split(" + ")
    )
    dummies = f"y ~ {terms} + x + C(unit):C(d) + C(time):C(d)"
    with quiet():
        fit = pte.fe(dummies, rows, unit="unit").fit("cluster-crv2")
    tested, found = terms.split(" + ")[0], pte.diagnose(FORMULA, frame).tests.loc[name]
    assert found.statistic == pytest.approx(fit.tvalues[tested] ** 2)
    assert found.pvalue == pytest.approx(fit.pvalues[tested])


def test_nothing_is_found_where_fixed_effects_are_right():
    found = diagnosed()
    assert (found.tests.pvalue > 0.01).all()
    assert max(map(len, repr(found).splitlines())) <= 80
    assert "No test can show" in flat(found.summary())
    assert "<table" in found._repr_html_()


@pytest.mark.parametrize(
    ("fault", "standing"),
    [
        ("heterogeneity", {"wfe", "wfe with leads", "hfe", "crc", "gme", "msm"}),
        ("carryover", {"wfe with leads", "msm"}),
        ("feedback", {"msm", "dpd"}),
        ("pretrend", {"msm", "dpd"}),
    ],
)
def test_each_fault_is_found(fault, standing):
    data = pte.simulate.imai_kim(1500, **{"heterogeneity": 0, fault: 0.7})
    found = pte.diagnose(FORMULA, data, alpha=0.001)
    assert found.tests.pvalue[fault] < 0.001
    assert set(found.recommendations.query("standing").index) == standing


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("lwage ~ union + married + np.log(hours) | nr + year", {}),
        ("lwage ~ `in union` + I(exper**2) | nr", {"time": "year", "weights": "educ"}),
        ("lwage ~ hours | nr", {}),
    ],
)
def test_every_recommended_call_runs_as_printed(wagepan, formula, options):
    data = wagepan.assign(**{"in union": wagepan.union})
    for call in pte.diagnose(formula, data, **options).recommendations.call:
        text = folded(call)
        assert max(map(len, text.splitlines())) <= 80
        with quiet():
            res = eval(text.strip(), {"pte": pte, "data": data, "np": np})
        assert np.isfinite(res.effects().estimate).all()


def test_unsupported_tests_are_skipped_with_a_reason(wagepan):
    short = pte.diagnose("lwage ~ union | nr + year", wagepan[wagepan.year < 1982])
    assert short.tests.pvalue[:3].isna().all()
    assert "too short" in short.tests.note["carryover"]
    assert "three periods" in flat(short.summary())
    timeless = pte.diagnose("lwage ~ hours | nr", wagepan)
    assert "time=" in timeless.tests.note["feedback"]
    assert "binary" in timeless.tests.note["heterogeneity"]
    assert timeless.plot().axes[0].get_ylabel() == "Rows with hours"
    assert short.plot().axes[0].get_xlabel() == "year"


def test_carryover_that_the_formula_models_is_not_held_against_it():
    data = pte.simulate.imai_kim(1500, heterogeneity=0, carryover=0.7).eval(
        "team = unit // 3"
    )
    found = pte.diagnose("y ~ d + lag(d) + x | unit + time", data, groups="team")
    assert found.tests.pvalue["carryover"] > 0.01
    assert found.recommendations.call["fe"].endswith(
        ".fit(cov_kwds={'groups': 'team'})"
    )


def test_cluster_is_another_name_for_groups():
    frame, formula = random_panel(0, units=80, gaps=0), "y ~ d | unit + time"
    with quiet():
        short, long, plain = (
            pte.diagnose(formula, frame, **given).tests
            for given in ({"cluster": "region"}, {"groups": "region"}, {})
        )
    assert short.equals(long)
    assert not short.equals(plain)
