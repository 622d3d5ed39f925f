"""The program of MAD-X's child process.

Its arguments are the parent's id, "confined" or "free", and the two ends of a pipe.
"""

import sys
from pathlib import Path

from ...support.confinement import confine
from ...support.orphans import end_with_parent

if __name__ == "__main__":
    import numpy
    from minrpc.service import Service

    # cpymad imports all that NumPy lists. These two slow each start of MAD-X, and are never used.
    numpy.__all__[:] = [name for name in numpy.__all__ if name not in ("f2py", "testing")]
    end_with_parent(int(sys.argv[1]))
    if sys.argv[2] != "free":
        confine(Path.cwd())
    Service.stdio_main(sys.argv[3:])
