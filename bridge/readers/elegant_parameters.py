"""elegant's defaults, and what the types and parameters that we do not model bear on."""

import math

from ..lattice.losses import Effect
from ..support.errors import InputError
from .elegant_source import Definition


def _each(words: str, value: float) -> dict[str, float]:
    return dict.fromkeys(words.split(), value)


def _with_effect(effect: Effect, words: str) -> dict[str, Effect]:
    return dict.fromkeys(words.split(), effect)


DEFAULTS = {
    "FINT": 0.5,
    "FREQ": 500e6,
    "EXPONENT": 2.0,
    **_each("FINT1 FINT2 ON_PASS T_REFERENCE EDGE1_KICK_LIMIT EDGE2_KICK_LIMIT START_PID END_PID", -1.0),
    **_each("FACTOR CALIBRATION HCALIBRATION VCALIBRATION XCALIBRATION YCALIBRATION WEIGHT", 1.0),
    **_each("NONLINEAR EDGE_ORDER", 1.0),
}
"""Any other parameter is 0 unless it is given."""

INERT = frozenset(
    """N_SLICES N_KICKS INTEGRATION_ORDER SQRT_ORDER ORDER MATRIX_ORDER EXPANSION_ORDER ETILT_SIGN
    SYNCH_RAD ISR ISR1PART USE_RAD_DIST ADD_OPENING_ANGLE SR_IN_ORDINARY_MATRIX PHOTON_LOW_ENERGY_CUTOFF
    SYSTEMATIC_MULTIPOLE_FACTOR RANDOM_MULTIPOLE_FACTOR STEERING_MULTIPOLE_FACTOR MIN_NORMAL_ORDER
    MAX_NORMAL_ORDER MIN_SKEW_ORDER MAX_SKEW_ORDER EDGE1_LINEAR EDGE2_LINEAR EDGE1_NONLINEAR_FACTOR
    EDGE2_NONLINEAR_FACTOR FRINGE_TYPE KICK_LIMIT_SCALING REFERENCE_CORRECTION MATRIX_TRACKING BORE
    TRACKING_MATRIX""".split()  # noqa: SIM905
)
"""Settings of elegant's numerics and radiation, and what only qualifies a parameter that is listed itself."""

EFFECT_OF_PARAMETER = {
    **_with_effect(
        "note",
        """GROUP FITPOINT CO_FITPOINT STEERING HSTEERING VSTEERING XSTEERING YSTEERING WEIGHT CALIBRATION
        XCALIBRATION YCALIBRATION READOUT XREADOUT YREADOUT SETPOINT XSETPOINT YSETPOINT STORE_TURN_BY_TURN
        PHOTON_OUTPUT_FILE EXCLUDE_FLOOR FLOOR PHASE_REFERENCE FIDUCIAL CHANGE_T Q LERAD""",
    ),
    **_with_effect(
        "tracking",
        """H1 H2 NONLINEAR EXPAND_HAMILTONIAN SYSTEMATIC_MULTIPOLES EDGE_MULTIPOLES RANDOM_MULTIPOLES
        STEERING_MULTIPOLES EDGE1_EFFECTS EDGE2_EFFECTS EDGE1_KICK_LIMIT EDGE2_KICK_LIMIT LINEARIZE
        LOCK_PHASE T_REFERENCE CHANGE_P0 TRANSPORT""",
    ),
    **_with_effect("approximate", "END1_FOCUS END2_FOCUS BODY_FOCUS_MODEL STANDING_WAVE"),
    **_with_effect("aperture", "OPEN_SIDE EXPONENT YEXPONENT"),
}
"""Any other parameter that a type does not understand is taken to change the optics."""

EFFECT_OF_TYPE = {
    **_with_effect("note", "WATCH CHARGE RECIRC FLOOR HISTOGRAM MHISTOGRAM SLICE TRCOUNT TFBPICKUP CPICKUP"),
    **_with_effect(
        "tracking",
        """WAKE TRWAKE LRWAKE ZLONGIT ZTRANSVERSE RFMODE TRFMODE FRFMODE FTRFMODE CSRDRIFT LSCDRIFT SCMULT
        IBSCATTER SCATTER DSCATTER TSCATTER SREFFECTS IONEFFECTS BUMPER MBUMPER TFBDRIVER CKICKER""",
    ),
    **_with_effect("aperture", "SCRAPER PFILTER CLEAN APCONTOUR TAPERAPC TAPERAPE TAPERAPR SPEEDBUMP"),
}
"""Types that become empty space. Any other unknown type is taken to change the optics."""


class Parameters:
    """An element's numbers with elegant's defaults, and the beam's `energy` [eV] and `revolution` [Hz]."""

    def __init__(self, found: Definition, type_name: str, energy: float = 0, revolution: float = 0) -> None:
        self.name = found.name
        self.given = found.parameters
        self.type = type_name
        self.energy = energy
        self.revolution = revolution

    def __getitem__(self, key: str) -> float:
        return self.get(key, DEFAULTS.get(key, 0.0))

    def get(self, key: str, default: float) -> float:
        value = self.given.get(key, default)
        if isinstance(value, str) or not math.isfinite(value):
            raise InputError(
                f"{key} of {self.name!r} is {str(value)[:60]!r}, which is neither a finite number nor an RPN "
                "expression of known variables and functions."
            )
        return value

    def changed(self) -> list[str]:
        """The parameters that differ from their defaults."""
        return sorted(key for key, value in self.given.items() if value not in ("", DEFAULTS.get(key, 0.0)))
