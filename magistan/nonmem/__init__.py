"""A NONMEM control stream as a model file. `translate.py` says how the parts fit."""
