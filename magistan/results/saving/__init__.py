"""A saved fit: its folder, its format and the tables beside it."""
