"""Solvers without physics: named variables and constraints, and least squares within limits."""
