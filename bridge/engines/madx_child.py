"""The program of MAD-X's child process. Its arguments are the parent's id, and the two ends of a pipe."""

import sys

from ..support.orphans import end_with_parent

if __name__ == "__main__":
    from minrpc.service import Service

    end_with_parent(int(sys.argv[1]))
    Service.stdio_main(sys.argv[2:])
