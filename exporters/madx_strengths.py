"""A MAD-X file with only the strengths that have changed, to call after the file of the ring."""

from mathieu_bridge.codes.madx.conventions import CODE
from mathieu_bridge.lattice.element import kept_origin
from mathieu_bridge.lattice.model import Lattice
from mathieu_bridge.support.errors import FormatError

from .madx import assigned, changed_attributes, variable_statement
from .target import header
from .variables import PLAIN_NUMBERS, infix

SUFFIX = ".str"


def strengths_file(source: Lattice, changed: Lattice) -> bytes:
    """`source` was read from MAD-X, and `changed` differs from it in variables and strengths alone."""
    before = {name: infix(own.operands[0]) for name, own in source._variables.items()}
    statements = [
        variable_statement(name, own)
        for name, own in changed._variables.items()
        if infix(own.operands[0]) != before.get(name) and not PLAIN_NUMBERS.get()
    ]
    by_name: dict[str, str] = {}
    ring = changed.as_numbers() if PLAIN_NUMBERS.get() else changed._settled
    for old, new in dict.fromkeys(zip(source.line.elements, ring.line.elements, strict=True)):
        has_steps = any(formula.operator == "step" for _, formula in new.formulas)
        follows = {f"k{n}" for n in range(len(new.kn)) if new.normal(n) != old.normal(n)} <= dict(
            new.formulas
        ).keys()
        if follows and not has_steps:
            continue
        origin = kept_origin(new, CODE)
        if origin is None or origin.as_read != old or origin.data.base == "dipedge":
            raise FormatError(
                f"The new strength of {new.name!r} cannot be set by its name. Write a whole lattice file."
            )
        attributes = (assigned(key, value) for key, value in changed_attributes(new, origin).items())
        statement = f"{new.name}, {', '.join(attributes)};"
        if by_name.setdefault(new.name, statement) != statement:
            raise FormatError(
                f"The places of {new.name!r} need different strengths. Write a whole lattice file."
            )
    title = f"! {header(source)[0]}\n! New strengths. Call this file after the lattice.\n"
    return "\n".join([title, *statements, *by_name.values(), ""]).encode()
