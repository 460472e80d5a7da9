"""Simulating many data sets and fitting each."""
