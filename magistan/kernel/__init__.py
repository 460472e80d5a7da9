"""The compiled loops, and the means to write programs for them and to call them."""
