"""What each engine measures on a lattice file."""
