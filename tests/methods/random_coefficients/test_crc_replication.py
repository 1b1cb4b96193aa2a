"""Graham and Powell's published tables, and figures from other implementations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_panelte as pte
from tests.panels import quiet

RAW = {"groups": "village", "use_correction": False}
ENGEL = "log_calories ~ lx + np.exp(-lx) | household"
LINEAR = "log_calories ~ log_outlay | household"

# By column: the bandwidth; beta and gamma for stayers, movers and all; percent trimmed.
# Column 8's first figure is printed as 0.4299, which its own average contradicts.
TABLE_6 = {
    2: (0.38, [0.2551, -1.0691, 0.3914, -0.5191, 0.2565, -1.0634], 99.0),
    3: (0.52, [0.3319, -0.9091, 0.8664, 0.0477, 0.3354, -0.9027], 99.3),
    4: (0.43, [0.4395, -0.5474, 1.0193, 0.7384, 0.4447, -0.5361], 99.1),
    5: (0.43 / 8, [0.0487, -1.7739, 0.3007, -0.9828, 0.0765, -1.6865], 89.0),
    6: (0.43 / 4, [0.1963, -1.5061, 0.4421, -0.5454, 0.2090, -1.4566], 94.8),
    7: (0.215, [0.2633, -1.0588, 0.8696, 0.0993, 0.2771, -1.0323], 97.7),
    8: (0.86, [0.7499, 0.0901, 0.3727, -0.1069, 0.7491, 0.0897], 99.8),
}
SHIFTS = {
    2: [],
    3: [0.2794, 0.2724],
    4: [1.2888, 0.9399, -0.4816, -0.3327, -1.1981, -0.7171],
    5: [0.6010, 0.3649, -0.1752, -0.0745, -0.3995, 0.0299],
    6: [0.6276, 0.5258, -0.1931, -0.1433, -0.3755, -0.1435],
    7: [0.9125, 0.7699, -0.3383, -0.2575, -0.6614, -0.5196],
    8: [1.2709, 0.8616, -0.4697, -0.3041, -1.2180, -0.6269],
}
# By column: quartile by quartile, the three years.
TABLE_7 = {
    2: np.repeat([0.7256, 0.5479, 0.4485], 3),
    3: np.repeat([0.7337, 0.5828, 0.4984], 3),
    4: [0.6812, 0.7281, 0.6649, 0.5916, 0.4382, 0.4554, 0.5414, 0.2761, 0.3382],
    5: [0.8205, 0.8216, 0.7328, 0.5386, 0.4729, 0.4559, 0.3810, 0.2779, 0.3011],
    6: [0.8516, 0.8242, 0.7716, 0.6081, 0.5179, 0.5041, 0.4719, 0.3467, 0.3546],
    7: [0.7326, 0.6860, 0.7043, 0.5600, 0.4029, 0.4448, 0.4635, 0.2446, 0.2998],
    8: [0.7096, 0.7772, 0.6820, 0.7245, 0.5886, 0.5922, 0.7329, 0.4831, 0.5420],
}


@pytest.fixture(scope="module")
def calories(replication):
    frame = replication("calories.csv")
    return frame.assign(lx=frame.log_outlay - np.log(1000))


def column(calories, number, bandwidth=None):
    return pte.crc(
        ENGEL + (" + year" if number > 2 else ""),
        calories,
        time="year",
        estimand="all",
        bandwidth=bandwidth or TABLE_6[number][0],
        time_effects="slopes" if number > 3 else None,
    ).fit(cov_kwds=RAW)


@pytest.mark.filterwarnings("ignore:The movers' table rests on")
@pytest.mark.parametrize("number", TABLE_6)
def test_tables_6_and_7(calories, number):
    res, (_, averages, trimmed) = column(calories, number), TABLE_6[number]
    with quiet():  # the widest bandwidths leave movers in only a few villages
        found = [
            res.stayers.estimate[1:],
            res.movers.estimate[1:],
            res.effects().estimate,
        ]
    assert_allclose(np.concatenate(found), averages, atol=2e-4, rtol=0)
    assert_allclose(res.params[3:], SHIFTS[number], atol=2e-4, rtol=0)
    assert round(100 * res.stayer_share, 1) == trimmed
    for at in (None, np.log([2.267, 3.650, 5.539])):
        elasticities = res.partial_effects("lx", at).estimate
        assert_allclose(elasticities, TABLE_7[number], atol=1e-3, rtol=0)
    if number > 2:
        assert res.time_effects_test().pvalue < 0.0005


@pytest.mark.parametrize(
    ("number", "errors"),
    [(2, [0.2266, 0.4459]), (3, [0.2161, 0.4251]), (4, [0.1769, 0.4047])],
)
def test_village_clustered_errors(calories, number, errors):
    assert_allclose(column(calories, number).effects().std_err, errors, atol=5e-5)


def test_sensitivity_gives_columns_5_to_8(calories):
    found = column(calories, 4).sensitivity().estimate.iloc[:5]
    assert_allclose(found, [TABLE_6[n][1][4] for n in (5, 6, 7, 4, 8)], atol=2e-4)


def test_cross_validation_trims_nearly_all_as_in_the_paper(calories):
    assert column(calories, 3, "cv").stayer_share > 0.98


@pytest.mark.parametrize(
    ("start", "options", "stayers", "elasticities", "errors"),
    [
        (2000, {}, 0, [0.6617, 0.5861, 0.5521], [0.0433, 0.0651, 0.0518]),
        (2000, {"trim": 0.04}, 54, [0.6913, 0.6157, 0.5816], [0.0439, 0.0552, 0.0411]),
        (2001, {}, 52, [0.4800, 0.4543], [0.1193, 0.1152]),
    ],
)
def test_table_iii_of_2012(calories, start, options, stayers, elasticities, errors):
    waves = calories[calories.year >= start]
    model = pte.crc(LINEAR + " + year", waves, time_effects="slopes", **options)
    res = model.fit(cov_kwds=RAW)
    table = res.partial_effects("log_outlay", at=8)
    assert_allclose(table.estimate, elasticities, atol=5e-5, rtol=0)
    assert_allclose(table.std_err, errors, atol=5e-5, rtol=0)
    assert res.stayer_share * 1358 == pytest.approx(stayers)
    if start == 2001:
        assert res.bandwidth == pytest.approx(0.02303, abs=5e-6)


def test_untrimmed_average(calories):
    model = pte.crc(LINEAR, calories[calories.year > 2000], bandwidth=0)
    with pytest.warns(pte.PanelWarning, match="A few units dominate"):
        row = model.fit(cov_kwds=RAW).effects().iloc[0]
    assert_allclose([row.estimate, row.std_err], [0.2444, 0.9527], atol=5e-5)


def test_eq_18_depends_on_the_origin(calories):
    formula, waves = "log_calories ~ lx | household + year", calories.year > 2000
    res = pte.crc(formula, calories[waves], time_effects="slopes").fit()
    assert res.params["lx"] == pytest.approx(0.502, abs=5e-4)


def test_table_4(calories):
    terms = "log_calories ~ lx + np.exp(-lx)"
    pooled = pte.fe(terms, calories).fit(cov_kwds={"groups": "village"})
    assert_allclose(pooled.params[["lx", "np.exp(-lx)"]], [0.4450, -0.4238], atol=5e-5)
    assert pooled.bse["lx"] == pytest.approx(0.0414, abs=5e-5)
    known = {"village": [0.4629, -0.4010], "household": [0.5131, -0.3597]}
    for effect, values in known.items():
        res = pte.fe(f"{terms} | {effect}", calories).fit()
        assert_allclose(res.params, values, atol=5e-5)


def test_binary_regressor_gives_imai_and_kims_eq_10(wagepan):
    res = pte.crc("lwage ~ union | nr", wagepan).fit()
    assert res.params["union"] == pytest.approx(0.066975, abs=5e-7)


def test_table_5s_local_linear_elasticities(calories):
    """The paper chose its bandwidth by eye and does not print it; 0.35 gives all nine."""
    printed = [0.6683, 0.6842, 0.6640, 0.6548, 0.5938, 0.5110, 0.6377, 0.4971, 0.4378]
    low = [0.5770, 0.5831, 0.5653, 0.5812, 0.5190, 0.4507, 0.5704, 0.4326, 0.3709]
    high = [0.7640, 0.8012, 0.7641, 0.7213, 0.6687, 0.5736, 0.6968, 0.5701, 0.5074]
    table = column(calories, 4).local_linear(bandwidth=0.35)
    assert_allclose(table.estimate, printed, atol=1e-4, rtol=0)
    # The printed intervals are from 1,000 bootstrap draws of the villages.
    assert_allclose(table[["ci_low", "ci_high"]].T, [low, high], atol=0.02, rtol=0)
