"""The one matcher: `solver.py` meets targets, and `match.py` sets it to work on a lattice."""
