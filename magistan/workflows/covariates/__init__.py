"""The stepwise search for covariates."""
