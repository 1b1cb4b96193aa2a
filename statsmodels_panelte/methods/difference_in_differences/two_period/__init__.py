"""The estimators that compare one period with a base period: "dr", "reg" and "ipw".

=================  ====================================================================
Module             Job
=================  ====================================================================
``steps``          Take the estimator's steps, in memory or on partitions.
``listing``        Find the comparisons of a partitioned frame.
``samples``        List the rows of each comparison, in panels and in cross-sections.
``covariates``     Choose the columns that are adjusted for.
``stacks``         Stack comparisons into arrays, so that many are fitted at once.
``first_stages``   Fit the outcome regressions and the logits.
``doubly_robust``  Compute a comparison's effect and influence function.
``passes``         Go through all the comparisons.
``estimator``      Return them as `CellEffects`.
``placebos``       Treat each control in turn.
``triple``         Build a triple difference out of comparisons.
``earlier_steps``  Compare the same units before treatment, for ``sensitivity``.
``doses``          Read each unit's first dose, and how far it has moved from it.
=================  ====================================================================
"""
