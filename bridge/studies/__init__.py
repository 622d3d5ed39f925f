"""What a ring is worth as a machine: its aperture, its lifetime, and its figures with errors."""
