"""New tunes and chromaticity from the currents alone. Start at `new_currents.py`."""
