"""Reference values, tolerances, the diagnosis of faults, and conversion."""
