"""Mundlak's regression (eq. 1.2), whose slopes are those of fixed effects."""

import numpy as np

from ...inference.estimate import Description, Estimate, Sample
from ...inference.influence import Influence
from ...inference.regression import absorbed_treatment, dropped_warning, regress
from ...linalg.least_squares import column_norms
from ...panel.data import Panel
from .balancing import dummies, group_means, second_effect
from .columns import Columns, independent, side_by_side
from .sample import require_movers


def linear_estimate(panel: Panel) -> Estimate:
    """Fit Mundlak's regression, which has group means in place of fixed effects.

    It is equation 1.2, with a constant::

        Y_i = W_i tau + mean_g(W) gamma + X_i' beta + mean_g(X)' delta + eta_i

    The second effect's dummies get group means too. Without those, the estimate would
    differ from that of fixed effects on an unbalanced panel.
    """
    require_movers(panel)
    x, unit, periods = panel.x, panel.unit, second_effect(panel)
    blocks = [x] if panel.third is None else [x, panel.third]
    tables = [Columns(block.values, block.names, block.terms) for block in blocks]
    scores, norms = group_means(unit, tables, periods)
    kept = independent(scores.values - scores.values.mean(axis=0), norms)
    # The controls come first, so that a term which they explain is the one dropped.
    controls = [unit.expand(scores.values[:, kept])]
    if periods is not None:
        controls.append(dummies(periods).values)
    first = sum(table.shape[1] for table in controls)
    design = side_by_side([np.ones(len(panel)), *controls, x.values])
    magnitudes = column_norms(design, panel.weights)
    design[:, 1:] -= design[:, 1:].mean(axis=0)
    fit = regress(
        panel.y - panel.y.mean(),
        design,
        [""] * design.shape[1],
        weights=panel.weights,
        magnitudes=magnitudes,
    )
    columns = fit.fitted.kept - first - 1
    slopes = columns >= 0
    if 0 not in columns:
        raise absorbed_treatment(panel.treatment, panel.effects)
    names = [x.names[j] for j in columns[slopes]]
    note = "With the group means among its terms, this regression equals fe."
    if panel.third is not None:
        note += " Further means, such as the third part's, cannot change it."
    return Estimate(
        params=fit.params[slopes],
        names=names,
        causal=names[:1],
        about=Description(
            estimand=(
                f"The fixed-effects coefficient of {panel.treatment} on {panel.outcome}: "
                "the average effect if effects are all alike, and otherwise a mixture of "
                "them whose weights can be negative."
            ),
            label=("weighted", "movers"),
            facts={"Estimator": "linear", "Balancing scores": str(len(kept))},
            notes=[note],
            warnings=dropped_warning(x.names, columns[slopes]),
        ),
        influence=Influence(
            fit.fitted.outcome_weights()[:, slopes],
            multiplier=fit.fitted.weighted_resid,
        ),
        # The small-sample factor does not count fixed effects that are nested in the
        # clusters, so it does not count the group means that replace them either.
        sample=Sample(
            regression_size=(len(panel), 1 + int(np.sum(columns >= len(kept) - first)))
        ),
    )
