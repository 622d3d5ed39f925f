"""Results as paragraphs and tables."""

from mathieu_bridge import Target, match, read_lattice
from support import ROOT


def test_a_match_shows_each_target_and_the_bound_in_its_way():
    ring = read_lattice(ROOT / "lattices/host.opa")
    k1 = ring["q1"].k1
    targets = [Target("tune_y", 6.66), Target("beta_y", highest=1000, at="*")]
    found = match(ring, ["q1.k1"], targets, bounds={"q1.k1": (k1 - 1e-5, k1 + 1e-5)})
    lines = [line.split() for line in repr(found).splitlines()]
    assert lines[0] == ["target", "wanted", "before", "after", "met"]
    missed = found.targets[0]
    assert lines[1] == ["tune_y", "6.66", f"{missed.before:.8g}", f"{missed.after:.8g}", "NO"]
    assert (lines[2][3:5], lines[2][-1]) == (["<=", "1000"], "yes")
    assert lines[5][-1] == found.varied[0].bound != ""
    assert str(found).endswith("\n".join(found.problems))
    assert found._repr_html_().count("font-weight: bold") == 1
