"""The methods that MAGI-ME is compared with. Each refuses by name what it cannot fit."""
