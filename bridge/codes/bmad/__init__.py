"""Bmad, through its program Tao."""
