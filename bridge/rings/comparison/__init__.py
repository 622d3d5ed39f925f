"""Rings side by side."""
