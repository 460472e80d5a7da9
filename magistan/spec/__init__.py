"""What the user wrote: the model file, expressions, priors and noise models."""
