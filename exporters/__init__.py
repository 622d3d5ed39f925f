"""Lattices out: as MAD-X, pyAT, OPA, Xsuite, elegant and Bmad files, or as the engines' live objects."""

from .live import to_madx, to_pyat, to_xsuite
from .pipeline import Written, export, write_lattice

__all__ = ["Written", "export", "to_madx", "to_pyat", "to_xsuite", "write_lattice"]
