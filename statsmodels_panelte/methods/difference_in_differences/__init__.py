"""Difference in differences for a policy that units adopt at different dates.

`cohorts` reads who is treated when. An estimator then finds the effect on each cohort in
each period, and returns those as a `cells.CellEffects`. Everything after that is shared:
`estimator` averages the cells by event time, cohort or period, and `results` reports them.
"""
