"""Choosing a dose: targets, regimens, the chance that one meets the other, and covariates' effects on exposure."""
