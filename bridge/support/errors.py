"""The package's exceptions and warnings."""


class BridgeError(Exception):
    """Root of every error that the package raises on purpose."""


class InputError(BridgeError, ValueError):
    """A file or an argument cannot be used; the message names the cause and the remedy."""


class UnstableError(InputError):
    """A cell or a lattice has no periodic solution."""


class FormatError(InputError):
    """The lattice does not fit the target format."""


class MatchError(InputError):
    """A fit did not reach its targets."""


class EngineError(BridgeError):
    """An outside code is missing, or failed."""


class BridgeWarning(UserWarning):
    """Root of every warning of the package."""


class PhysicsWarning(BridgeWarning):
    """The design can be computed, but would make a poor ring."""


class ReadWarning(BridgeWarning):
    """A lattice file was read, but not everything in it is as it should be."""


class NoEnergyWarning(ReadWarning):
    """A lattice file gives no beam energy, so it has the default of its code."""
