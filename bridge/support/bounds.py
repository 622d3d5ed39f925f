"""Every size limit on input. Each is checked before the work that it guards begins."""

MIB = 2**20

CELL_FILE_BYTES = MIB // 16
OPA_FILE_BYTES = 8 * MIB
LATTICE_FILE_BYTES = 256 * MIB
HARMONICS = 32
MIN_SLICES = 2
MAX_SLICES = 8192
ELEMENTS = 500_000
NESTING = 64
NAME_LENGTH = 32
MULTIPOLE_ORDER = 20
MAP_POINTS = 999
FIELD_MAP_POINTS = 2_000_000
TURNS = 100_000
RAYS = 181

# MAD-X runs the user's script, so the work is bounded by stopping it.
MADX_MEMORY_BYTES = 8 * 1024 * MIB
MADX_SCRIPT_SECONDS = 300
