"""The closed orbit, the linear optics and the radiation integrals of a lattice."""
