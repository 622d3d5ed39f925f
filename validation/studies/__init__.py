"""Studies that an engine runs on a whole ring."""
