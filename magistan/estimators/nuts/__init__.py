"""The full posterior, by NUTS."""
