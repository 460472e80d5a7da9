"""A model with values, written for another tool."""

EXPORTS = ("toml", "nonmem", "nlmixr2", "stan")
