"""Comparing the units that switch treatment with controls, and inference for the result.

A *candidate* is a unit's step from period t - 1 to t. It is a *switcher* if the treatment
changes, and otherwise a possible *control*. Candidates with the same period t, stratum
and treatment history form a *cell*, so under staggered adoption a cell is a cohort with
its controls. A cell's switchers and its controls are its two *arms*. *Mass* is a row's
sampling weight, or a total of such weights.

A method uses this package in four steps::

    found = find_comparisons(panel, ComparisonRules(leads=3, controls="not_yet"))
    rows = HorizonRows.of(found, horizon, *found.at(horizon))
    arms = rows.arms()
    effect, weights = horizon_effect(rows, arms, ArmSums.of(arms))

and then names its effects and passes them to ``joined_estimate(panel, effects)``. That
estimate has each unit's influence, and the small-sample correction of its clustered errors.

- For one cohort, keep only those of ``found.at(horizon)`` whose ``found.periods`` is the
  cohort's first period of treatment.
- For a first stage that weights the controls, pass `ControlWeights` to `HorizonRows.of`.
  For one that predicts the outcome, subtract the prediction from ``arms.y`` and set
  ``arms.adjustment`` to a `RegressionAdjustment`. Both carry the first stage's part in
  the influence function.
- On partitions, pass ``whole=False`` to `find_comparisons`, add the partitions' `ArmSums`
  with ``+``, and call `horizon_effect` with ``arms.among(total)`` and that total.

=================  ====================================================================
Module             Job
=================  ====================================================================
``comparisons``    Find the switchers and their possible controls.
``cohorts``        Do the same where each unit's one switch is given.
``repeats``        Average the rows of a unit and period.
``horizons``       Lay out one horizon's changes, and estimate its effect.
``arms``           Sum the rows by cell and arm, and solve the weighted regression.
``influence``      Compute each unit's influence on that regression.
``effects``        Hold one effect, and join several into an `Estimate`.
``small_sample``   Scale the influence for leverage, and find its degrees of freedom.
``clustering``     Build the clustered covariance, with placebos for a lone switcher.
``resampling``     Refit on resampled clusters from sums, without the rows.
=================  ====================================================================

Equation numbers are those of Imai and Kim (2016), "When should we use linear fixed
effects regression models for causal inference with longitudinal data?".
"""
