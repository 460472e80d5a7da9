"""From a model and a study to a fit."""
