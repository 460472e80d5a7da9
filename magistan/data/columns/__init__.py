"""A table as one model reads it: which column has which role, and its values."""
