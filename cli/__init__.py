"""The `mathieu-bridge` command. Each command imports what it needs when it runs, so that help is quick."""

from . import cells, design, hosts, lattices, rings, searches
from .root import main

for _module in (cells, design, searches, lattices, hosts, rings):
    for _command in _module.COMMANDS:
        main.add_command(_command)

__all__ = ["main"]
