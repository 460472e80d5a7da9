"""Starting values, from the data alone."""
