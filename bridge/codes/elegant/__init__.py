"""elegant."""
