"""Laplace beside NUTS."""
