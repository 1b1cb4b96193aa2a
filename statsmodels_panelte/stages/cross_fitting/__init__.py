"""Cross-fitting: each row is predicted by a model that never saw the row's group.

`folds` splits the groups into folds, and `repeats` averages an estimate over several
such splits. `learners` fits a user's scikit-learn model on each training set. `linear`
and `logit` fit least squares and a logit, from the sums by fold that `matrix` computes.
"""
