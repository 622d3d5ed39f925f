"""A user's own ring, the host: its inspection, and Mathieu cells in place of parts of it."""
