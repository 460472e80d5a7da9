"""Planning a study: its expected precision, its best sampling times, and its power."""
