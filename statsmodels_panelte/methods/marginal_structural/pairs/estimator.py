"""The estimator that compares pairs of a unit's periods: ``estimator="pairs"``.

It combines Chamberlain's (1980) conditional logit with Robins's (1994) g-estimation.
The combination is this package's own, and is not in Blackwell and Yamauchi's paper.
"""

import numpy as np

from ....inference.estimate import Estimate, Sample
from ....inference.influence import Influence
from ....inference.regression import dropped_warning
from ....inference.treated_shares import TreatedShareCorrection
from ....linalg.groups import Groups, take_rows
from ....panel.data import Panel
from ....support.errors import IdentificationError, counted
from .. import description
from ..families import check_support
from ..options import StructuralPlan
from ..records import (
    StructuralDetails,
    StructuralEstimate,
    StructuralStats,
    UnitCounts,
)
from ..windows import (
    OutcomeSample,
    count_units,
    treatment,
)
from . import cautions, g_estimation
from .blips import blips_of
from .logit import fit_pair_logit
from .memory import check_fading_memory
from .partners import Pairing


def _keep_comparable(
    pairing: Pairing, plan: StructuralPlan, outcomes: OutcomeSample
) -> int:
    """Keep the outcomes of units whose treatment has varied by the outcome's period.

    Return the number of units that are dropped because their treatment never varies.
    """
    panel, name = pairing.panel, treatment(pairing.panel)[1]
    untreated, treated = pairing.arms_through(outcomes.rows)
    has_earlier_period, varies = (
        untreated + treated > plan.window,
        (untreated > 0) & (treated > 0),
    )
    if not varies.any():
        raise IdentificationError(
            f"The treatment {name!r} never varies within {panel.unit.name!r} in the rows "
            "that have the propensity's terms: there are no movers, so there are no "
            "pairs. Use data in which it changes."
        )
    any_untreated, any_treated = map(panel.periods.any, pairing.arms)
    if not (any_treated & any_untreated).any():
        raise IdentificationError(
            f"All units have the same {name!r} in each period of {panel.periods.name!r}, "
            "so its effect cannot be told from the period's. Use data in which units "
            "switch at different times."
        )
    if not has_earlier_period.any():
        raise IdentificationError(
            f"No unit has a usable period before its window of "
            f"{counted(plan.window, 'period')}, so the effects cannot be told from the "
            "unit's own level. Shorten the window by using fewer lags of the treatment: "
            f"no unit has more than {counted(int((untreated + treated).max()), 'period')} "
            "with the propensity's terms, and one of them must come before the window."
        )
    stayers = count_units(panel, outcomes.rows)
    stayers -= count_units(panel, outcomes.rows[varies])
    if plan.outcomes == "last":
        outcomes.keep(varies, f"{name} never varies within {panel.unit.name}")
        return stayers
    in_usable_period = panel.periods.any(outcomes.rows[has_earlier_period])[
        panel.periods.codes[outcomes.rows]
    ]
    outcomes.keep(in_usable_period, "no usable period before the window")
    outcomes.keep(
        varies[in_usable_period], f"{name} has not yet varied within {panel.unit.name}"
    )
    return stayers


def paired_estimate(
    panel: Panel, plan: StructuralPlan, outcomes: OutcomeSample
) -> StructuralEstimate:
    """Estimate the effects in three steps.

    1. `fit_pair_logit` estimates the propensity's slopes, with the unit effects cancelled.
    2. `PairResiduals` gives each period of the window a residual of the treatment.
    3. `g_estimation.solve` uses those residuals as instruments for the treatment terms.
    """
    pairing, x, causal = Pairing(panel), panel.x, list(plan.causal)
    stayers = _keep_comparable(pairing, plan, outcomes)
    rows, logit = outcomes.rows, fit_pair_logit(pairing, plan.gap)
    if plan.family is not None:
        check_support(panel.y[rows], panel.outcome, plan.family.get())
    periods = Groups.of(panel.periods.codes[rows] * (plan.outcomes == "all"))
    residuals = g_estimation.PairResiduals(pairing, logit, rows, plan.window, plan.gap)
    del pairing
    blips = blips_of(panel, plan, rows)
    effects = g_estimation.solve(panel, logit, residuals, blips, causal, periods)
    if len(rows) <= (count := len(causal) + effects.controls):
        raise IdentificationError(
            f"The {counted(len(rows), 'outcome')} used leave no degrees of freedom for a "
            "standard error. Remove terms, or add data."
        )

    stats = StructuralStats(UnitCounts(count_units(panel, rows), dropped=stayers))
    about = description.describe_paired(panel, plan, rows, logit, stats)
    about.warnings = [
        *dropped_warning(x.names, np.union1d(causal, effects.kept)),
        *plan.warnings,
        *dropped_warning(panel.blocks["propensity"].names, logit.kept, "propensity"),
        *cautions.check_outcome_varies(panel, rows),
        *check_fading_memory(panel, plan, logit),
        *cautions.check_window_is_paired(
            panel, plan, residuals.windows, effects.compared
        ),
    ]
    names = [x.names[j] for j in causal]
    units = panel.unit.any(rows) | panel.unit.any(logit.paired)
    estimate: StructuralEstimate = Estimate(
        params=effects.params,
        names=names,
        causal=names,
        influence=Influence(
            scores=take_rows(effects.scores, units),
            bread=effects.bread,
            rows=panel.unit.first[units],
        ),
        sample=Sample(
            treated=rows[effects.compared.any(axis=0)],
            regression_size=(len(rows), count),
        ),
        about=about,
        stats=stats,
        details=StructuralDetails(rows, effects.resid),
    )
    mass = panel.unit_weights * panel.unit.any(rows)
    estimate.correction = TreatedShareCorrection(
        mass[units, None], factor=(len(rows) - 1) / (len(rows) - count)
    )
    return estimate
