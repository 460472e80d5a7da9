"""Mixed-effects ODE models fitted by MAGI-ME."""
