"""MAD-X, which runs in a child process."""
