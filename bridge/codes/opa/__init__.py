"""OPA, whose files we read and write but cannot run."""
