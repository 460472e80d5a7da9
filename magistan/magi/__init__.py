"""MAGI-ME: the grid and its rows, the marginal likelihood, and its optimum."""
