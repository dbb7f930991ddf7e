"""Fields on the life lines by age, summed over bands of age at the output times.

In one step, the lines of a panel sweep out trapezoids in the Lexis diagram, one between each two
breakpoints. There a field is a polynomial in the time of birth and the share of the segment.
"""

from typing import NamedTuple

from mckendrick.numerics.jit import compiled, entry_point, inlined
from mckendrick.numerics.pointers import Pointer, ahead, pointers
from mckendrick.simulation.cohort.cells import dot, fill
from mckendrick.simulation.cohort.galerkin.families import BY_AGE, ROOM, Lines, Segments
from mckendrick.simulation.cohort.galerkin.legendre import MOST_ORDER, NODES, TO_MODES, polynomials


class Bands(NamedTuple):
    """The `edges` count from the youngest age, and the outermost hold everybody."""

    edges: Pointer
    band_count: int
    breaks: Pointer  # likewise
    times: Pointer
    sums: Pointer  # by field, time and band
    time_count: int


class _Trapezoid(NamedTuple):
    """Those born from `left` to `left + width`, between two ages and two times."""

    left: float
    width: float
    youngest: float
    oldest: float
    start: float
    end: float
    across: int  # the orders in the time of birth, and along the lines
    along: int


@compiled
def _slice(
    shape: _Trapezoid, tensor: Pointer, time: float, low: float, high: float, modes: Pointer
) -> None:
    """The field's modes at one time, over the times of birth from `low` to `high`."""
    across, along = ahead(modes, MOST_ORDER), ahead(modes, 2 * MOST_ORDER)
    right = shape.left + shape.width
    slack = 1e-9 * shape.width
    whole = right + shape.youngest <= shape.start + slack
    if whole and shape.left + shape.oldest >= shape.end - slack:  # a rectangle
        polynomials(along, shape.along, (time - shape.start) / (shape.end - shape.start))
        for j in range(shape.across):
            modes[j] = dot(ahead(tensor, j * shape.along), along, shape.along)
        return
    fill(modes, shape.across, 0.0)
    for node in range(shape.across):
        birth = low + (high - low) * NODES[shape.across, node]
        start = max(shape.start, birth + shape.youngest)
        end = min(shape.end, birth + shape.oldest)
        polynomials(across, shape.across, (birth - shape.left) / shape.width)
        polynomials(along, shape.along, (time - start) / (end - start) if end > start else 0.5)
        value = 0.0
        for j in range(shape.across):
            value += across[j] * dot(ahead(tensor, j * shape.along), along, shape.along)
        for j in range(shape.across):
            modes[j] += TO_MODES[shape.across, j, node] * value


@compiled
def _primitive(modes: Pointer, order: int, share: float) -> float:
    """The integral of a Legendre series up to a share of its interval."""
    values = ahead(modes, MOST_ORDER)
    polynomials(values, order + 1, share)
    total = modes[0] * share
    for k in range(1, order):
        total += modes[k] * (values[k + 1] - values[k - 1]) / (4 * k + 2)
    return total


@inlined
def _spread(
    bands: Bands, sums: Pointer, modes: Pointer, order: int, young: float, old: float
) -> None:
    """Add to the bands a series that runs from the age `old` down to the age `young`."""
    older = modes[0]
    for band in range(bands.band_count):
        edge = bands.edges[band + 1]
        if edge <= young:
            continue
        beyond = _primitive(modes, order, (old - edge) / (old - young)) if edge < old else 0.0
        sums[band] += (older - beyond) * (old - young)
        if edge >= old:
            return
        older = beyond


@compiled
def _trapezoid(
    bands: Bands, lines: Lines, segments: Segments, line: int, rank: int, order: int
) -> _Trapezoid:
    """The one that holds the segment of this rank on a panel's first line."""
    segment, across, width = (
        lines.first[line] + rank,
        lines.panel_order[line],
        lines.panel_width[line],
    )
    age, k = segments.start[segment] + segments.length[segment] / 2 - lines.birth[line], 1
    while bands.breaks[k] < age:
        k += 1
    left = lines.birth[line] - width * NODES[across, 0]
    start, end = segments.start[0], segments.start[0] + segments.length[0]
    return _Trapezoid(left, width, bands.breaks[k - 1], bands.breaks[k], start, end, across, order)


@compiled
def _fill_tensor(
    shape: _Trapezoid, tensor: Pointer, first: Pointer, field: Pointer, size: int, rank: int
) -> None:
    """The modes in both directions, from those along lines whose segments start at `first`."""
    fill(tensor, shape.across * shape.along, 0.0)
    for node in range(shape.across):
        own = ahead(field, first[node] + rank - BY_AGE * ROOM)
        for j in range(shape.across):
            for k in range(shape.along):
                tensor[j * shape.along + k] += TO_MODES[shape.across, j, node] * own[k * size]


@inlined
def _add_field(
    bands: Bands,
    lines: Lines,
    segments: Segments,
    order: int,
    field: Pointer,
    number: int,
    first: int,
    stop: int,
    scratch: Pointer,
) -> None:
    tensor, modes = scratch, ahead(scratch, MOST_ORDER**2)
    line = BY_AGE * ROOM
    while line < BY_AGE * ROOM + lines.used[BY_AGE]:
        ranks = ROOM
        for other in range(line, line + lines.panel_order[line]):
            ranks = min(ranks, lines.stop[other] - lines.first[other])
        for rank in range(ranks):
            shape = _trapezoid(bands, lines, segments, line, rank, order)
            _fill_tensor(
                shape, tensor, ahead(lines.first, line), field, segments.used[BY_AGE], rank
            )
            for row in range(first, stop):
                time = bands.times[row]
                low = max(shape.left, time - shape.oldest)
                high = min(shape.left + shape.width, time - shape.youngest)
                if low < high:
                    _slice(shape, tensor, time, low, high, modes)
                    sums = ahead(bands.sums, (number * bands.time_count + row) * bands.band_count)
                    _spread(bands, sums, modes, shape.across, time - high, time - low)
        line += lines.panel_order[line]


@entry_point
def add_to_bands(
    bands: Bands,
    lines: Lines,
    segments: Segments,
    order: int,
    memory: Pointer,
    places: Pointer,
    first: int,
    stop: int,
    scratch: Pointer,
) -> None:
    """For the fields whose modes are at `places` in memory, at the times from `first` to `stop`."""
    for number in range(len(places)):
        field = ahead(pointers(memory), places[number])
        _add_field(
            pointers(bands),
            pointers(lines),
            pointers(segments),
            order,
            field,
            number,
            first,
            stop,
            pointers(scratch),
        )
