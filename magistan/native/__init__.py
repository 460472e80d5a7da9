"""The banded inner solve, the marginal objective and its gradient."""
