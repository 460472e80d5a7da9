"""Curves, exposure and simulations, for any subject and regimen."""
