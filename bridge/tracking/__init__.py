"""A fast particle tracker, for searching. Numba is imported, and the kernel compiled, at the first use."""

from .particles import Tracking, track

__all__ = ["Tracking", "track"]
