"""Constants, and the beam parameters that follow from the radiation integrals."""
