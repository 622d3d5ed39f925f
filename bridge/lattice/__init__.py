"""The neutral lattice, its linear optics, and the slicing that makes one from a cell."""
