"""How well a model fits, and how well its chains have mixed."""
