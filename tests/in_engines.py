"""Load a lattice file in its own code, and send particles through it. Nothing of ours takes part."""

import importlib.util
import subprocess
import warnings

import at
import numpy as np

from support import call, madx

SUFFIXES = [".madx", ".json", *[".xsuite.json"] * bool(importlib.util.find_spec("xtrack"))]


def xsuite_line(path):
    import xtrack

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return xtrack.load(path)


def tao(path, *commands):
    """What each command writes, for a Bmad file in a folder where Tao may leave files."""
    lines = [line.replace("pipe", f"pipe -write {number}.txt") for number, line in enumerate(commands)]
    (path.parent / "job.tao").write_text("\n".join([*lines, "quit\n"]))
    options = [
        "-lat",
        path.name,
        "-noinit",
        "-noplot",
        "-nostartup",
        "-no_rad_int",
        "-command",
        "call job.tao",
    ]
    done = subprocess.run(
        ["tao", *options],
        cwd=path.parent,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert "[FATAL" not in done.stdout, done.stdout
    outputs = [path.parent / f"{number}.txt" for number, line in enumerate(commands) if "pipe" in line]
    return [output.read_text() for output in outputs]


def tao_figures(path, *commands):
    """The figures of `pipe ring_general`."""
    rows = [line.split(";") for line in tao(path, *commands, "pipe ring_general")[0].splitlines()]
    return {row[0]: float(row[-1]) for row in rows if row[1] == "REAL"}


def _tao_end_points(path, starts):
    line = path.with_name("open.bmad")
    settings = "parameter[geometry] = open\nbeginning[beta_a] = 1\nbeginning[beta_b] = 1\n"
    line.write_text(f"call, file = {path.name}\n{settings}")
    commands = ["set ele rfcavity::* is_on = F"]
    for start in starts.tolist():
        commands += [
            f"set particle_start {key} = {u!r}" for key, u in zip(("x", "px", "y", "py"), start, strict=True)
        ]
        commands += ["pipe lat_list 1@0>>END|model orbit.vec.1,orbit.vec.2,orbit.vec.3,orbit.vec.4"]
    return np.array([text.split(";") for text in tao(line, *commands)], dtype=float)


def end_points(path, starts, sequence="ring"):
    """x, px, y, py at the end of the file's lattice, for each such start. MAD-X uses TWISS's maps."""
    starts = np.atleast_2d(starts)
    if path.suffix == ".bmad":
        return _tao_end_points(path, starts)
    if path.name.endswith(".madx"):
        ends = []
        with madx(f"{call(path)} use, sequence={sequence};") as engine:
            for x, px, y, py in starts.tolist():
                table = engine.twiss(betx=1, bety=1, x=x, px=px, y=y, py=py)
                ends.append([table[key][-1] for key in ("x", "px", "y", "py")])
        return np.array(ends)
    if path.name.endswith(".xsuite.json"):
        line = xsuite_line(path)
        particles = line.build_particles(**dict(zip(("x", "px", "y", "py"), starts.T, strict=True)))
        line.track(particles)
        particles.sort(interleave_lost_particles=True)
        ends = np.column_stack([particles.x, particles.px, particles.y, particles.py])
        return np.where(particles.state[:, None] > 0, ends, np.nan)
    ring = at.load_lattice(path).disable_6d(copy=True)
    return ring.track(np.asfortranarray(np.pad(starts, ((0, 0), (0, 2))).T))[0][:4, :, 0, 0].T


def survivors(path, starts, sequence="ring"):
    """Whether each particle gets through the apertures."""
    if not path.name.endswith(".madx"):
        return np.isfinite(end_points(path, starts)[:, 0]).tolist()
    rows = "".join(f"start, x={x}, px={px}, y={y}, py={py};" for x, px, y, py in starts)
    with madx(f"{call(path)} use, sequence={sequence};") as engine, engine.chdir(str(path.parent)):
        assert engine.input(f"track, onepass, aperture, recloss; {rows} run, turns=1; endtrack;")
        lost = set(engine.table.trackloss.number)
    return [number not in lost for number in range(1, len(starts) + 1)]


def pyat_reach(ring, most, turns=1000, points=20):
    """From the closed orbit to the first loss [m]: outwards, inwards and upwards, then in x at δ = ∓3 %."""
    ring = ring.disable_6d(copy=True)
    rays = [(0, 1, 0), (0, -1, 0), (2, 1, 0), (0, 1, -0.03), (0, -1, -0.03), (0, 1, 0.03), (0, -1, 0.03)]
    found = []
    for (axis, sign, delta), furthest in zip(rays, np.broadcast_to(most, len(rays)), strict=True):
        if not furthest:
            found.append(0.0)
            continue
        distances = np.linspace(0, furthest, points + 1)[1:]
        particles = np.tile(ring.find_orbit4(dp=delta)[0][:, None], points)
        particles[axis] += sign * distances
        particles[2 - axis] += 1e-6
        losses = ring.track(np.asfortranarray(particles), turns * ring.periodicity, refpts=None, losses=True)
        found.append((distances * np.cumprod(~losses[2]["loss_map"].islost)).max())
    return np.array(found)
