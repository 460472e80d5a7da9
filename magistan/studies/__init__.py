"""Work that takes several fits: comparisons, validation and replicates."""
