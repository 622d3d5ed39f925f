"""The rule for a design's name, which becomes a file name, a MAD-X sequence and a MATLAB function."""

import re
import unicodedata

from ..support import bounds
from ..support.errors import InputError

# Commands, element classes, constants and statement words of MAD-X 5.09; "ptc_…" is matched as a prefix.
MADX_WORDS = frozenset(
    """add2expr amu0 antiproton aperture assign at beam beambeam beta0 blmonitor call changeref changerefp0
    chdir clight coguess collimator const constraint coption copyfile correct couple crabcavity create cycle
    degrad delete deselect dipedge distribution drift dumpsequ dynap e ealign ecollimator efcomp electron else
    elseif elseparator emass emit endedit endmatch endsequence endtrack eoption eprint erad esave etable exec
    exit extract false fill fill_knob fix flatten from getdisp getkick getorbit global gweight hacdipole hbar
    help hkicker hmonitor ibs if imonitor install instrument int ion jacobian kicker level line lmdif macro
    makethin marker match matrix migrad monitor move multipole mumass negmuon nllens nmass observe octupole
    option pi placeholder plot pmass positron posmuon prad print printf proton putdisp putkick putorbit qelect
    quadrupole quit raddeg rbend rcollimator readcorr readmytable readtable real reflect remove removefile
    renamefile replace resbeam resplot return rfcavity rfmultipole ripple rmatrix run rviewer save save_state
    savebeta sbend sddsin sddsout select select_ptc_normal seqedit sequence set setcorr seterr setplot setvars
    setvars_const setvars_knob setvars_lin sextupole shared show shrink siman simplex sixmarker sixtrack
    slmonitor sodd solenoid srotation start stop survey sxfread sxfwrite system taper thinwire threader title
    tkicker tmatrix touschek track translation true twcavity twiss twiss_tol twopi umass use use_macro usekick
    usemonitor vacdipole value vary version vkicker vmonitor weight while wire write xrotation
    yrotation""".split()  # noqa: SIM905
)
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # Windows forbids these file names


def madx_reserves(name: str) -> bool:
    return name.lower() in MADX_WORDS or name.lower().startswith("ptc_")


def plain_name(text: str) -> str:
    """The nearest name that `check_name` accepts."""
    letters = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    name = re.sub(r"[^A-Za-z0-9_]+", "_", letters)
    if not name[:1].isalpha() or madx_reserves(name) or _DEVICES.fullmatch(name):
        name = f"cell_{name.strip('_')}".rstrip("_")
    return name[: bounds.NAME_LENGTH]


def check_name(name: str) -> None:
    if name != plain_name(name):
        raise InputError(
            f"name = {name!r}: use a letter, then letters, digits and _, {bounds.NAME_LENGTH} characters at "
            f"most, and no MAD-X keyword. {plain_name(name)!r} would do."
        )
