"""Logit, probit and Poisson regression with absorbed fixed effects: `feglm`."""
