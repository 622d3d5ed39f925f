"""Whole rings: equal cells with RF, achromats, and cells spliced into a host."""
