"""Physical constants (CODATA 2022) and the electron's kinematics. Energies are in eV."""

import math

SPEED_OF_LIGHT = 299_792_458.0
ELECTRON_MASS = 510_998.950_69
ELECTRON_RADIUS = 2.817_940_320_5e-15
ELEMENTARY_CHARGE = 1.602_176_634e-19
HBAR_C = 197.326_980_459_302e-9
BOLTZMANN = 1.380_649e-23

FINE_STRUCTURE = ELECTRON_RADIUS * ELECTRON_MASS / HBAR_C
C_GAMMA = 4 * math.pi / 3 * ELECTRON_RADIUS / ELECTRON_MASS**3
C_Q = 55 / (32 * math.sqrt(3)) * HBAR_C / ELECTRON_MASS
# I5/I2 of the theoretical-minimum-emittance cell is θ³ over this.
TME_FACTOR = 12 * math.sqrt(15)


def lorentz_beta(energy: float) -> float:
    """Speed over c."""
    return math.sqrt(1 - (ELECTRON_MASS / energy) ** 2)


def rigidity(energy: float) -> float:
    """Bρ [T m]."""
    return lorentz_beta(energy) * energy / SPEED_OF_LIGHT
