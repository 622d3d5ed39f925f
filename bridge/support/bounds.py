"""Every size limit on input. Each is checked before the work that it guards begins."""

import math
from numbers import Integral, Real

from .errors import InputError

MIB = 2**20

CELL_FILE_BYTES = MIB // 16
OPA_FILE_BYTES = 8 * MIB
LATTICE_FILE_BYTES = 256 * MIB
PARSED_FILE_BYTES = 32 * MIB
"""Of an .m or a .repr file."""
MATLAB_VALUES = 10_000_000
INTEGRATION_STEPS = 100_000
RF_BUCKETS = 10_000_000
HARMONICS = 32
MIN_SLICES = 2
MAX_SLICES = 8192
ELEMENTS = 500_000
NESTING = 64
EXPRESSION_LENGTH = 100_000
NAME_LENGTH = 32
MULTIPOLE_ORDER = 20
CHROMATICITY = 10_000
MAP_POINTS = 999
FIELD_MAP_POINTS = 2_000_000
TURNS = 100_000
RAYS = 181
SEEDS = 100_000
WORKERS = 1024
EVALUATIONS = 10_000_000

# MAD-X, elegant and Tao run the user's file, so their work is bounded by stopping them.
ENGINE_MEMORY_BYTES = 8 * 1024 * MIB
MADX_SCRIPT_SECONDS = 300
PROGRAM_SECONDS = 300
"""For one run of elegant or Tao."""


def whole_number(name: str, value: object) -> int:
    """The argument `name` as an int. 128.0 will do, and 2.5 will not."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
        raise InputError(f"{name} = {value!r}: give a whole number.")
    return int(value) if isinstance(value, Integral) else int(float(value))


def finite_number(name: str, value: object) -> float:
    if not (isinstance(value, Real) and math.isfinite(value)):
        raise InputError(f"{name} = {value!r}: give a finite number.")
    return float(value)
