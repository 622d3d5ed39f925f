"""MAD-X files that call themselves."""

import pytest

from mathieu_bridge import BridgeError, InputError, read_lattice
from support import CASES, command

CASE = CASES / "madx" / "calls_itself.madx"


def ring_with(folder, statement, **others):
    for name, text in others.items():
        (folder / f"{name}.madx").write_text(text)
    path = folder / "a.madx"
    path.write_text(CASE.read_text().replace('call, file="calls_itself.madx";', statement))
    return path


def test_a_file_that_calls_itself_is_refused():
    assert "calls_itself.madx calls itself, so" in command("optics", CASE, status=2).stderr


def test_so_is_one_that_does_through_others(tmp_path):
    path = ring_with(tmp_path, "call, file=b.madx;", b="CALL, FILE='c.madx';", c='call, file="./a.madx";')
    with pytest.raises(InputError, match=r"calls itself through \w\.madx, \w\.madx, so"):
        read_lattice(path)


@pytest.mark.parametrize(
    "statement",
    [
        "call, file=b.madx; call, file=b.madx;",
        "n = n + 1; if (n < 3) { call, file=a.madx; }",
        "use, sequence=ring; return; call, file=a.madx;",
    ],
)
def test_calls_that_end_are_run(statement, tmp_path):
    assert read_lattice(ring_with(tmp_path, statement, b="x = 1;")).length == pytest.approx(4.6)


def test_a_condition_that_always_holds_is_named_when_madx_fails(tmp_path):
    with pytest.raises(BridgeError, match=r"a\.madx calls itself, perhaps without end"):
        read_lattice(ring_with(tmp_path, "if (1 > 0) { call, file=a.madx; }"))
