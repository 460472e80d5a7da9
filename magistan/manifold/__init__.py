"""The posterior as arrays: timelines, grids, the kernel and its conditional rows."""
