"""The screen for what is missing from a fit's equations, which needs no further fit."""
