"""Solving the equations for many draws and subjects at once. A *lane* is one draw on one occasion."""
