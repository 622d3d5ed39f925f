"""Neutral lattices out, as MAD-X, pyAT, OPA, Xsuite and elegant files."""

from .pipeline import Written, export, write_lattice

__all__ = ["Written", "export", "write_lattice"]
