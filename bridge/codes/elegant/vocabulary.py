"""The names of elegant's types and parameters, and the short forms that it takes for them."""

from functools import lru_cache

from ...support.errors import InputError
from .parameters import DEFAULTS, EFFECT_OF_PARAMETER, INERT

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
