"""Achromats: from a tunnel, or from a given cell, to the layout of an arc and its elements."""
