"""The Mathieu cell, solved in Fourier space."""
