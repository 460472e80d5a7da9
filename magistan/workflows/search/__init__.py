"""The search from a data file to a model."""
