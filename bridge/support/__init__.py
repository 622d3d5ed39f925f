"""Plumbing without physics: errors, size limits, files, progress and tables."""
