"""Lattices as live objects of the engines, with no file in between."""

from typing import Any

from mathieu_bridge.codes.madx.process import started_madx
from mathieu_bridge.codes.table import FORMATS
from mathieu_bridge.lattice.model import HasLattice, Lattice, as_lattice

from . import madx, pyat, xsuite
from .pipeline import HamiltonianChoice, prepared, with_hamiltonian


def to_pyat(
    lattice: Lattice | HasLattice, *, force: bool = False, hamiltonian: HamiltonianChoice = None
) -> Any:
    """The lattice in pyAT.

    Parameters
    ----------
    lattice : Lattice or Design
    force : bool
        Accept losses that change the optics.
    hamiltonian : {"exact", "expanded"}, optional
        For pyAT: "exact" gives the bends the pass method that has MAD-X's chromaticity. By default a
        lattice keeps that of the code it came from, and a design gets "expanded".

    Returns
    -------
    at.Lattice
        In 4D; its `enable_6d` switches cavities and radiation on. No two places share an element.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> ring = to_pyat(load_design("lattices/sls2.toml"))
    >>> round(float(ring.get_tune()[1]), 4)
    0.35
    """
    ready = prepared(with_hamiltonian(lattice, hamiltonian), FORMATS["json"], force, "Passing it to pyAT")
    ring = pyat.to_ring(ready.lattice)
    ring[:] = [element.deepcopy() for element in ring]
    return ring


def to_madx(lattice: Lattice | HasLattice, *, force: bool = False) -> Any:
    """The lattice in a running MAD-X.

    Parameters
    ----------
    lattice : Lattice or Design
    force : bool
        Accept losses that change the optics.

    Returns
    -------
    cpymad.madx.Madx
        With the beam set and the sequence in use. End it with `quit()`, or use it in a `with` block.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> with to_madx(load_design("lattices/sls2.toml")) as engine:
    ...     round(float(engine.twiss().summary.q2), 4)
    0.35
    """
    ready = prepared(as_lattice(lattice), FORMATS["madx"], force, "Passing it to MAD-X")
    script = madx.WRITER.render(ready.lattice, ".madx").decode()
    return started_madx(f"{script}use, sequence={ready.lattice.name};")


def to_xsuite(lattice: Lattice | HasLattice, *, force: bool = False) -> Any:
    """The lattice in Xsuite, which needs the package's extra "xsuite".

    Parameters
    ----------
    lattice : Lattice or Design
    force : bool
        Accept losses that change the optics.

    Returns
    -------
    xtrack.Line
        With its reference particle set.

    Examples
    --------
    >>> from mathieu_bridge import load_design
    >>> line = to_xsuite(load_design("lattices/sls2.toml"))
    >>> round(float(line.get_length()), 3)
    1.614
    """
    ready = prepared(as_lattice(lattice), FORMATS["xsuite"], force, "Passing it to Xsuite")
    return xsuite.to_line(ready.lattice)
