"""Rings from a tunnel that keep an aperture with errors. Start at `search.py`."""
