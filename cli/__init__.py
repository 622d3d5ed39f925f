"""The `mathieu-bridge` command. Each command imports what it needs when it runs, so that help is quick."""

import sys

try:  # each of these modules adds its commands to `main`
    from . import cells, compare, design, handover, hosts, lattices, retuning, rings, searches  # noqa: F401
    from .root import main
except KeyboardInterrupt:  # later on, `main` answers it in the same way
    print("Interrupted.", file=sys.stderr)
    sys.exit(130)

main.sections = {
    "Make a cell and its files": ("example", "run", "export", "limits", "magnets", "field", "converge"),
    "Convert and check": ("optics", "twiss", "convert", "validate"),
    "Put cells into a ring": ("inspect", "upgrade", "splice", "optimise", "retune", "survey", "sheets"),
    "Judge a ring": ("aperture", "lifetime", "inject", "errors", "compare"),
    "The paper": ("paper", "stability", "map", "scan"),
}

__all__ = ["main"]
