"""A fast particle tracker, for searching. Numba is imported, and the kernel compiled, at the first use."""

from .tracker import track

__all__ = ["track"]
