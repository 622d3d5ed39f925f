"""Plans for a ring of cells, and the places of its cavity, monitors and correctors."""
