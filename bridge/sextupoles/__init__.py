"""Searches over a ring's sextupoles and octupoles, at fixed linear optics."""
