"""How far a built ring differs from its drawing."""

import math
from dataclasses import dataclass, fields

from ..support.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Errors:
    """The standard deviations of Gaussian errors. The defaults are typical of a new light source.

    Parameters
    ----------
    magnet_offset, magnet_roll : float
        Of each magnet on its girder, in x and in y [m], and about the beam axis [rad].
    girder_offset, girder_roll : float
        Of each end of a girder [m], and of the whole girder [rad]. A smooth cell is one girder.
    monitor_offset : float
        What a monitor reads for a beam that is centred on its girder [m].
    dipole, gradient, sextupole : float
        Of each magnet's field of that order, relative. Higher orders get the sextupole's.
    cutoff : float
        No error is larger than so many standard deviations.

    Examples
    --------
    >>> Errors(girder_offset=100e-6).magnet_offset
    3e-05
    """

    magnet_offset: float = 30e-6
    magnet_roll: float = 100e-6
    girder_offset: float = 60e-6
    girder_roll: float = 100e-6
    monitor_offset: float = 20e-6
    dipole: float = 5e-4
    gradient: float = 5e-4
    sextupole: float = 1e-3
    cutoff: float = 2.0

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if not 0 <= value < math.inf:
                raise InputError(f"The error {each.name} = {value!r} must be a number of 0 or more.")
            # Twelve digits survive the change of unit to a cell file and back.
            object.__setattr__(self, each.name, float(f"{value:.12g}"))
        if self.cutoff < 0.1:
            raise InputError(f"cutoff = {self.cutoff:g}: give at least 0.1 standard deviations.")
