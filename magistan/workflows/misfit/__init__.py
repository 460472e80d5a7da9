"""Refitting the terms that the screen favours, and saying what they mean."""
