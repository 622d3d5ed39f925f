"""Results as tables and pages. `labels.py` has each figure's label and unit."""
