"""G-estimation with a conditional logit on pairs of periods, for short panels."""
