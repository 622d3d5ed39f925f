"""The `mathieu-bridge` command. Each command imports what it needs when it runs, so that help is quick."""

import sys

try:  # each of these modules adds its commands to `main`
    from . import cells, compare, design, handover, hosts, lattices, retuning, rings, searches  # noqa: F401
    from .root import main
except KeyboardInterrupt:  # later on, `main` answers it in the same way
    print("Interrupted.", file=sys.stderr)
    sys.exit(130)

main.sections = {
    "A cell": ("example", "run", "optics", "limits", "field", "converge"),
    "A ring of ours": ("optimise", "magnets"),
    "Your ring, or any other": (
        "inspect",
        "upgrade",
        "splice",
        "retune",
        "aperture",
        "lifetime",
        "inject",
        "errors",
    ),
    "Handing over": ("survey", "sheets", "compare"),
    "Files and checks": ("export", "convert", "twiss", "validate"),
    "The paper": ("paper", "stability", "map", "scan"),
}

__all__ = ["main"]
