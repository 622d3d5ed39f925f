"""Copies of a lattice file and of the files that it includes, in the scratch folder where its code runs.

So no path or encoding can trouble the code, and what it writes does not land beside the user's own files.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from ..support import bounds
from ..support.errors import InputError
from ..support.files import read_bytes, read_text


@dataclass
class Copies:
    folder: Path
    suffix: str
    deepest: int
    """The most files that may stand between the main file and one that is included, counting the first."""
    names: dict[Path, str] = field(default_factory=dict)
    """The name of each copy, by the resolved path of its file."""
    callers: list[Path] = field(default_factory=list)
    """The files that are being copied now, from the main file inwards."""

    def copy(self, path: Path, rewrite: Callable[[Path, str], str] | None, name: str | None = None) -> str:
        """Copy a file, once, and return the name of its copy.

        `rewrite` gets the path and the text, and returns the copy's text. It calls this method for each file
        that the text includes. Without it, the file is binary and keeps its suffix.
        """
        if len(self.callers) > self.deepest:
            raise InputError(f"{path}: calls nest deeper than {self.deepest}.")
        place = path.resolve()
        if place not in self.names:
            self.names[place] = name or f"input{len(self.names)}{self.suffix if rewrite else path.suffix}"
            target = self.folder / self.names[place]
            if rewrite is None:
                target.write_bytes(read_bytes(path, bounds.LATTICE_FILE_BYTES))
            else:
                self.callers.append(place)
                text = rewrite(path, read_text(path, bounds.LATTICE_FILE_BYTES))
                target.write_text(text + "\n", encoding="utf-8")
                self.callers.pop()
        return self.names[place]
