"""Cautions about standard errors."""

import statsmodels_panelte as pte
from statsmodels_panelte.inference import cautions
from statsmodels_panelte.solvers.newton import maxiter_reached
from tests.contract.cases import make_frame
from tests.contract.cures import Example

BOTH = "y ~ d + x | unit + time"


def few_units():
    return make_frame(units=15)


def few_treated():
    frame = make_frame(units=50)
    return frame.assign(d=frame.d * (frame.unit < 5))


def unequal_weights():
    frame = make_frame(units=50)
    return frame.assign(w=1 + 29 * (frame.unit < 4))


EXAMPLES = [
    Example(
        maxiter_reached,
        pte.feglm,
        "b ~ d | unit",
        make_frame,
        {"family": "poisson"},
        fit={"maxiter": 1},
    ),
    Example(cautions.few_clusters, pte.fe, BOTH, few_units),
    Example(
        cautions.few_clusters,
        pte.fe,
        BOTH,
        make_frame,
        fit={"cov_kwds": {"groups": ["unit", "time"]}},
    ),
    Example(
        cautions.few_clusters,
        pte.gme,
        "y ~ d + x | unit",
        few_units,
        failing={"cov_type": "The jackknife still warns of few clusters."},
    ),
    Example(cautions.few_treated_clusters, pte.fe, BOTH, few_treated),
    Example(
        cautions.few_treated_clusters,
        pte.crc,
        "y ~ d | unit + time",
        few_treated,
        failing={"cov_type": "The jackknife still warns of few treated clusters."},
    ),
    Example(
        cautions.few_effective_clusters, pte.fe, BOTH, unequal_weights, {"weights": "w"}
    ),
    Example(
        cautions.unequal_cluster_weights,
        pte.gme,
        "y ~ d + x | unit",
        unequal_weights,
        {"weights": "w"},
        failing={"cov_type": "The jackknife still warns of unequal weights."},
    ),
    Example(
        cautions.few_periods_for_kernel,
        pte.fe,
        BOTH,
        make_frame,
        fit={"cov_type": "hac-groupsum"},
    ),
]
