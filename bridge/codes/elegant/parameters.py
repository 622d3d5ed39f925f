"""The names and defaults of elegant's types and parameters, and what those that we do not model bear on."""

import math
from functools import lru_cache
from typing import TypeVar

from ...lattice.losses import Effect
from ...physics.constants import rigidity
from ...support.errors import InputError
from .conventions import LteElement

_T = TypeVar("_T")


def _each(value: _T, words: str) -> dict[str, _T]:
    return dict.fromkeys(words.split(), value)


DEFAULTS = {
    "FINT": 0.5,
    "FREQ": 500e6,
    "EXPONENT": 2.0,
    **_each(-1.0, "FINT1 FINT2 ON_PASS T_REFERENCE EDGE1_KICK_LIMIT EDGE2_KICK_LIMIT START_PID END_PID"),
    **_each(1.0, "FACTOR CALIBRATION HCALIBRATION VCALIBRATION XCALIBRATION YCALIBRATION WEIGHT"),
    **_each(1.0, "NONLINEAR EDGE_ORDER STEERING FOCUSING FORCE_MATCHED OPTIMIZE_FSE OPTIMIZE_DX DX_DY_SIGN"),
    **_each(1.0, "XY_FACTOR FIELD_FACTOR"),
}
"""Any other parameter is 0 unless it is given."""

INERT = frozenset(
    """N_SLICES N_KICKS INTEGRATION_ORDER SQRT_ORDER EXPANSION_ORDER ETILT_SIGN STEPS_PER_PERIOD VERBOSE
    VERBOSITY REFERENCE_ORDER OPTIMIZE_FSE_ONCE OPTIMIZE_DX_ONCE FSE_CORRECTION
    SYNCH_RAD ISR ISR1PART USE_RAD_DIST ADD_OPENING_ANGLE SR_IN_ORDINARY_MATRIX PHOTON_LOW_ENERGY_CUTOFF
    SYSTEMATIC_MULTIPOLE_FACTOR RANDOM_MULTIPOLE_FACTOR STEERING_MULTIPOLE_FACTOR MIN_NORMAL_ORDER
    MAX_NORMAL_ORDER MIN_SKEW_ORDER MAX_SKEW_ORDER EDGE1_LINEAR EDGE2_LINEAR EDGE1_NONLINEAR_FACTOR
    EDGE2_NONLINEAR_FACTOR FRINGE_TYPE KICK_LIMIT_SCALING REFERENCE_CORRECTION MATRIX_TRACKING
    TRACKING_MATRIX""".split()  # noqa: SIM905
)
"""Settings of elegant's numerics and radiation, and what only qualifies a parameter that is listed itself."""

EFFECT_OF_PARAMETER: dict[str, Effect] = {
    **_each(
        "note",
        """GROUP FITPOINT CO_FITPOINT STEERING HSTEERING VSTEERING XSTEERING YSTEERING WEIGHT CALIBRATION
        XCALIBRATION YCALIBRATION READOUT XREADOUT YREADOUT SETPOINT XSETPOINT YSETPOINT STORE_TURN_BY_TURN
        PHOTON_OUTPUT_FILE EXCLUDE_FLOOR FLOOR PHASE_REFERENCE FIDUCIAL CHANGE_T Q LERAD
        FIELD_OUTPUT""",
    ),
    **_each(
        "tracking",
        """H1 H2 NONLINEAR EXPAND_HAMILTONIAN SYSTEMATIC_MULTIPOLES EDGE_MULTIPOLES RANDOM_MULTIPOLES
        STEERING_MULTIPOLES EDGE1_EFFECTS EDGE2_EFFECTS EDGE1_KICK_LIMIT EDGE2_KICK_LIMIT LINEARIZE
        LOCK_PHASE T_REFERENCE CHANGE_P0 TRANSPORT EDGE1_MULTIPOLES EDGE2_MULTIPOLES ORDER MATRIX_ORDER
        AMMAG AMPHASE AMFREQ AMDECAY PMMAG PMPHASE PMFREQ PMDECAY VOLT_WAVEFORM PHASE_WAVEFORM FREQ_WAVEFORM
        B2""",
    ),
    **_each("approximate", "END1_FOCUS END2_FOCUS BODY_FOCUS_MODEL STANDING_WAVE"),
    **_each("approximate", "EDGE_EFFECTS FRINGEMODEL FFRINGE FORCE_MATCHED"),
    **_each("approximate", " ".join(f"FRINGE{side}K{n}" for side in "12" for n in range(8))),
    **_each("approximate", " ".join(f"FRINGE{side}I{n}" for side in "12" for n in range(2))),
    **_each("approximate", "I0P I1P I2P I3P LAMBDA2P I0M I1M I2M I3M LAMBDA2M"),
    **_each("aperture", "OPEN_SIDE EXPONENT YEXPONENT"),
}
"""Any other parameter that a type does not understand is taken to change the optics."""

EFFECT_OF_TYPE: dict[str, Effect] = {
    **_each("note", "WATCH CHARGE RECIRC HISTOGRAM MHISTOGRAM SLICE TRCOUNT TFBPICKUP CPICKUP"),
    **_each(
        "tracking",
        """WAKE TRWAKE LRWAKE ZLONGIT ZTRANSVERSE RFMODE TRFMODE FRFMODE FTRFMODE CSRDRIFT LSCDRIFT SCMULT
        IBSCATTER SCATTER DSCATTER TSCATTER SREFFECTS IONEFFECTS BUMPER MBUMPER TFBDRIVER CKICKER RFDF
        MRFDF SHRFDF RFTM110 CORGPIPE CORGPLATES SAMPLE CENTER REMCOR RAMPP RIMULT""",
    ),
    **_each("aperture", "SCRAPER PFILTER CLEAN APCONTOUR TAPERAPC TAPERAPE TAPERAPR SPEEDBUMP"),
}
"""Types that become empty space. Any other unknown type is taken to change the optics."""


TYPE_NAMES = frozenset(
    """ALPH APCONTOUR BEAMBEAM BEDGE BGGEXP BMAPXY BMXYZ BOFFAXE BRANCH BRAT BUMPER CCBEND CENTER CEPL CHARGE
    CKICKER CLEAN CORGPIPE CORGPLATES CPICKUP CSBEND CSRCSBEND CSRDRIFT CWIGGLER DRIF DSCATTER ECOL EDRIFT
    EHKICK EKICKER ELSE EMATRIX EMITTANCE ENERGY EVKICK FLOOR FMULT FRFMODE FTABLE FTRFMODE GFWIGGLER GKICKMAP
    HISTOGRAM HKICK HKPOLY HMON IBSCATTER ILMATRIX IONEFFECTS KICKER KOCT KPOLY KQUAD KQUSE KSBEND KSEXT
    LGBEND LINE LMIRROR LRWAKE LSCDRIFT LSRMDLTR LTHINLENS MAGNIFY MALIGN MAPSOLENOID MARK MATR MATTER MAXAMP
    MBUMPER MHISTOGRAM MODRF MONI MRFDF MULT NIBEND NISEPT OCTU PEPPOT PFILTER POLYSERIES QUAD QUFRINGE RAMPP
    RAMPRF RBEN RCOL RECIRC REFLECT REMCOR RFCA RFCW RFDF RFMODE RFTM110 RFTMEZ0 RIMULT RMDF ROTATE SAMPLE
    SBEN SCATTER SCMULT SCRAPER SCRIPT SEXT SHRFDF SLICE SOLE SPEEDBUMP SREFFECTS STRAY TAPERAPC TAPERAPE
    TAPERAPR TFBDRIVER TFBPICKUP TMCF TRCOUNT TRFMODE TRWAKE TSCATTER TUBEND TWISS TWLA TWMTA TWPL UKICKMAP
    VKICK VMON WAKE WATCH WIGGLER ZLONGIT ZTRANSVERSE""".split()  # noqa: SIM905
)
_READ = """FSE_DIPOLE FSE_QUADRUPOLE USE_BN X_MAX Y_MAX B_MAX BX_MAX BY_MAX FORCE_MODIFY_MATRIX MALIGN_METHOD
    COMPENSATE_KN OPTIMIZE_FSE OPTIMIZE_DX INPUT_FILE BX_FILE BY_FILE"""
_PARAMETERS = {
    name.replace("_", ""): name for name in (*_READ.split(), *DEFAULTS, *INERT, *EFFECT_OF_PARAMETER)
}


@lru_cache(maxsize=256)
def full_type(word: str) -> str:
    """elegant takes the beginning of a type's name, and ignores what follows a whole one."""
    if word in TYPE_NAMES:
        return word
    matches = sorted(name for name in TYPE_NAMES if name.startswith(word) or word.startswith(name))
    if len(matches) > 1:
        raise InputError(f"the type {word[:40]!r} could be any of {', '.join(matches)}")
    return matches[0] if matches else word


def full_parameter(word: str) -> str:
    """elegant ignores the underscores in a parameter's name."""
    return _PARAMETERS.get(word.replace("_", ""), word)


class NoNumberError(InputError):
    """A parameter is no finite number. The arguments are the message and the value."""


class Parameters:
    """An element's numbers with elegant's defaults, and the beam's `energy` [eV] and `revolution` [Hz]."""

    def __init__(self, found: LteElement, energy: float = 0, revolution: float = 0) -> None:
        self.name = found.name
        self.given = found.parameters
        self.type = found.type
        self.energy = energy
        self.revolution = revolution
        self.strengths: dict[int, tuple[str, float]] = {}
        """What `strength` was asked for; see `Placed.strengths`."""

    @property
    def rigidity(self) -> float:
        """Bρ [T m]"""
        return rigidity(self.energy)

    def strength(self, order: int, key: str, per_unit: float = 1.0) -> float:
        """The `kn[order]` that is the parameter `key` times `per_unit`."""
        if per_unit:
            self.strengths[order] = key, per_unit
        return self[key] * per_unit

    def __getitem__(self, key: str) -> float:
        return self.get(key, DEFAULTS.get(key, 0.0))

    def get(self, key: str, default: float) -> float:
        value = self.given.get(key, default)
        if isinstance(value, str) or not math.isfinite(value):
            text = f"{key} of {self.name!r} is {str(value)[:60]}, which is no finite number"
            raise NoNumberError(text, value)
        return float(value)

    def changed(self) -> list[str]:
        """The parameters that differ from their defaults."""
        return sorted(key for key, value in self.given.items() if value not in ('""', DEFAULTS.get(key, 0.0)))
