"""OPA's conventions that its reader and its exporter share."""

# fmt: off
KIND_NAMES = (
    "drift", "quadrupole", "bending", "combined", "sextupole", "multipole", "octupole", "decapole",
    "solenoid", "rotation", "h-corrector", "v-corrector", "undulator", "kicker", "septum", "marker",
    "monitor", "opticsmarker", "photonbeam", "girder",
)
# fmt: on
"""A definition that begins with one of these is an element; any other is a segment."""
