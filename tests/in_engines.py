"""Load a lattice file in its own code, and send particles through it. Nothing of ours takes part."""

import importlib.util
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


def end_points(path, starts, sequence="ring"):
    """x, px, y, py at the end of the file's lattice, for each such start. MAD-X uses TWISS's maps."""
    starts = np.atleast_2d(starts)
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
        distances = np.linspace(0, furthest, points + 1)[1:]
        particles = np.tile(ring.find_orbit4(dp=delta)[0][:, None], points)
        particles[axis] += sign * distances
        particles[2 - axis] += 1e-6
        losses = ring.track(np.asfortranarray(particles), turns * ring.periodicity, refpts=None, losses=True)
        found.append((distances * np.cumprod(~losses[2]["loss_map"].islost)).max())
    return np.array(found)
