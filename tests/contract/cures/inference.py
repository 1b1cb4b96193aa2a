"""Cautions about standard errors."""

import statsmodels_panelte as pte
from statsmodels_panelte.inference import cautions
from statsmodels_panelte.solvers.newton import maxiter_reached
from tests.contract.cases import make_frame
from tests.contract.cures import Example

BOOTSTRAP = {"cov_type": "bootstrap", "cov_kwds": {"reps": 10}}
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
        fit=BOOTSTRAP,
    ),
    Example(cautions.few_treated_clusters, pte.fe, BOTH, few_treated),
    Example(
        cautions.few_treated_clusters,
        pte.crc,
        "y ~ d | unit + time",
        few_treated,
        fit=BOOTSTRAP,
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
        fit=BOOTSTRAP,
    ),
    Example(
        cautions.few_periods_for_kernel,
        pte.fe,
        BOTH,
        make_frame,
        fit={"cov_type": "hac-groupsum"},
    ),
]
