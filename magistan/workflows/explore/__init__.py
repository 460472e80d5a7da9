"""Looking at a data file before it has a model."""
