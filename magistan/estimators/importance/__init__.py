"""Exact maximum likelihood, by importance sampling."""
