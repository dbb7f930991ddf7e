"""The life lines of each family, and their segments within one time step."""

import numpy as np

from mckendrick.numerics.arrays import LANES
from mckendrick.numerics.jit import compiled, entry_point, inlined
from mckendrick.numerics.pointers import Pointer, ahead, pointers
from mckendrick.simulation.cohort.galerkin.families import BY_AGE, ROOM, Lines, Mesh, Segments
from mckendrick.simulation.cohort.galerkin.legendre import MOST_ORDER, NODES, WEIGHTS
from mckendrick.simulation.cohort.galerkin.thinning import thin_out

# Tuned: a panel that is a share w of an interval needs w to this power of the interval's nodes.
_NARROWING = 0.35


@compiled
def _around(mesh: Mesh, family: int, birth: float, time: float) -> tuple[float, float, int]:
    """The ends of the segment that a line has at a time, and the number of the step."""
    if time < 0:
        return -np.inf, 0.0, 0
    step, later = 0, mesh.steps
    if time >= mesh.times[later]:
        return mesh.times[later], np.inf, later - 1
    while later - step > 1:
        middle = (step + later) // 2
        step, later = (middle, later) if mesh.times[middle] <= time else (step, middle)
    start, end = mesh.times[step], mesh.times[later]
    breaks, k = ahead(mesh.breaks, family * mesh.row_width), 0
    while birth + breaks[k] <= time:
        start = max(start, birth + breaks[k])
        k += 1
    return start, min(end, birth + breaks[k]), step


@compiled
def _initial_panel(mesh: Mesh, family: int, birth: float) -> tuple[float, float]:
    """The ends of the one that holds a time of birth. After t = 0 it has no upper end."""
    edges, k = ahead(mesh.initial, family * mesh.row_width), 1
    while edges[k] <= birth:
        k += 1
    return edges[k - 1], edges[k]


@compiled
def _next_edge(mesh: Mesh, family: int, birth: float, left: float, end: float) -> float:
    """The next time of birth, on a parent's line, of a child that would meet a breakpoint just as
    one of the parent's segments ends."""
    breaks, k = ahead(mesh.breaks, family * mesh.row_width), 0
    right = end
    while breaks[k] < np.inf:
        met = _around(mesh, mesh.parents[family], birth, left + breaks[k] + mesh.near)[1]
        right = min(right, met - breaks[k])
        k += 1
    right = min(right, _initial_panel(mesh, family, left + mesh.near)[1])
    right = end if right > end - mesh.near else right
    parts = np.ceil((right - left) / mesh.widest[family] - 1e-6)
    return left + (right - left) / parts if parts > 1 else right


@compiled
def _panel_order(mesh: Mesh, family: int, birth: float, left: float, width: float) -> int:
    """Enough lines for the rates, and for the moments over each segment of the parent's in which
    they meet a breakpoint. It rises with `extra`, so that two passes differ in every panel."""
    first, last = _initial_panel(mesh, family, left + width / 2)
    share = (width / min(mesh.widest[family], last - first)) ** _NARROWING
    needed = mesh.usual_order * share
    breaks, k = ahead(mesh.breaks, family * mesh.row_width), 0
    while breaks[k] < np.inf:
        start, end, step = _around(mesh, mesh.parents[family], birth, left + width / 2 + breaks[k])
        own = (width / (end - start)) ** _NARROWING
        needed = max(needed, mesh.orders[step] * own)
        share = max(share, own)
        k += 1
    return min(int(needed + mesh.extra * max(share, 0.5) + 0.9), MOST_ORDER)


@inlined
def _branch(mesh: Mesh, lines: Lines, family: int, parent: int, start: float, end: float) -> None:
    """Add the lines that start from a parent's between two times."""
    left, birth = start, lines.birth[parent]
    while left < end - mesh.near:
        right = _next_edge(mesh, family, birth, left, end)
        order = _panel_order(mesh, family, birth, left, right - left)
        for node in range(order):
            line = family * ROOM + min(lines.used[family], ROOM - 1)
            lines.birth[line] = left + (right - left) * NODES[order, node]
            lines.weight[line] = (right - left) * WEIGHTS[order, node]
            lines.parent[line] = parent
            lines.panel_width[line] = right - left
            lines.panel_order[line] = order
            lines.used[family] += 1
        left = right


@compiled
def _cut(mesh: Mesh, lines: Lines, segments: Segments, family: int, line: int) -> None:
    """Add a line's segments: its parent's, while it lasts, cut at its own breakpoints."""
    birth, parent = lines.birth[line], lines.parent[line]
    breaks, k = ahead(mesh.breaks, family * mesh.row_width), 0
    lines.first[line] = family * ROOM + segments.used[family]
    for within in range(lines.first[parent], lines.stop[parent]):
        origin, whole = segments.start[within], segments.length[within]
        start, last = max(origin, birth), min(origin + whole, birth + mesh.lives[family])
        while start < last:
            while birth + breaks[k] <= start:
                k += 1
            end = min(last, birth + breaks[k])
            segment = family * ROOM + min(segments.used[family], ROOM - 1)
            segments.start[segment] = start
            segments.length[segment] = end - start
            segments.line[segment] = line
            segments.parent[segment] = within
            segments.offset[segment] = (start - origin) / whole
            segments.share[segment] = (end - start) / whole
            segments.used[family] += 1
            start = end
    lines.stop[line] = family * ROOM + segments.used[family]


@inlined
def _lay(mesh: Mesh, lines: Lines, segments: Segments, step: int, scratch: Pointer) -> bool:
    before = step < 0
    segments.start[0] = mesh.times[max(step, 0)]
    segments.length[0] = mesh.times[step + 1] - segments.start[0]
    for family in range(BY_AGE, mesh.families):
        if family > BY_AGE:
            thin_out(mesh, lines, family, segments.start[0], scratch)
        lines.old[family] = lines.used[family]
        parents = mesh.parents[family]
        for k in range(lines.used[parents] if before else segments.used[parents]):
            parent = k = parents * ROOM + k
            start, end = max(mesh.initial[family * mesh.row_width], lines.birth[parent]), 0.0
            if not before:
                parent, start = segments.line[k], segments.start[k]
                end = start + segments.length[k]
            _branch(mesh, lines, family, parent, start, end)
        if lines.used[family] > ROOM - LANES:
            return False
        segments.used[family] = segments.old[family] = 0
        for k in range(0 if before else lines.used[family]):
            _cut(mesh, lines, segments, family, family * ROOM + k)
            if k < lines.old[family]:
                segments.old[family] = segments.used[family]
        if segments.used[family] > ROOM - LANES:
            return False
    return True


@entry_point
def lay(mesh: Mesh, lines: Lines, segments: Segments, step: int, scratch: Pointer) -> bool:
    """Start the lines of a step, and cut all into segments. Step -1 starts those that are there
    at t = 0. False if there is no room."""
    return _lay(pointers(mesh), pointers(lines), pointers(segments), step, pointers(scratch))
