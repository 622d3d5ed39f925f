"""Solvers without physics: named variables and constraints, least squares, and an evolution strategy."""
