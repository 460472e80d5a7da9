"""The library of models: parts that compose, and named models."""
