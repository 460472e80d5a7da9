"""The default method: the marginal mode, by Laplace's approximation."""
