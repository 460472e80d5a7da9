"""The adaptive solver, for checks, predictions, simulation and the methods that solve the equations."""
