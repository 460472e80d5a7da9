"""The model as mathematics: its functions, events, observation families and random effects."""
