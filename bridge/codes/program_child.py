"""The process that starts elegant or Tao, and ends it with the parent.

Its arguments are the parent's id, "confined" or "free", and the command.
"""

import os
import subprocess
import sys
from pathlib import Path

from ..support.confinement import confine, limit_memory
from ..support.orphans import end_with_parent

if __name__ == "__main__":
    parent, freedom, *command = sys.argv[1:]
    end_with_parent(int(parent))
    limit_memory(os.getpid())
    try:
        if freedom != "free":
            confine(Path.cwd(), Path(command[0]))
        sys.exit(bool(subprocess.call(command)))
    except OSError as error:
        sys.exit(f"it cannot be started: {error.strerror}.")
