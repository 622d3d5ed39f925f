"""Figures, drawn without pyplot so that no global state or back end is touched."""
