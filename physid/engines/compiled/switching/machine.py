"""All that the loops read and change, as one named tuple."""

from __future__ import annotations

from typing import NamedTuple

from physid.arrays import Array, Indices
from physid.engines.compiled.loops import Stepping


class Machine(NamedTuple):
    """A `Hybrid`'s functions and tables, a grid, and room. K is the number of switches, and n = nx + 2."""

    values: Indices  # the address of each function
    tangents: Indices
    numbers: Array
    work: Array  # a row for each tangent function
    scheme: Stepping  # over one row of length 1
    table: Indices  # (K, the fields of `Switch`)
    events: int
    kicks: int
    curved: bool
    # Where the parts of the point begin.
    own_inputs: int
    offsets: int
    areas: int
    # The grid.
    time: Array
    step: Array
    taylor: Array
    impulses: Array  # (N, nu), or no rows
    following: Indices  # (delays, N): the next row of the record at which that input changes, or −1
    slack: float
    # What changes.
    point: Array
    switches: Array  # (K, FIELDS): a view of the point
    held: Array  # whether each event's condition held when last looked at: a view of the point
    x: Array  # (n,)
    tangent: Array  # (n · width,), or empty. The column after the states' is that of s, and the next that of h
    guards: Array  # the results of the guards at x
    near: Array  # those at the two ends of a look ahead
    far: Array
    room: Array  # (2 + stages, n). Row 0 is the state at the far end
    wide_room: Array  # (2 + stages, n · width)
    result: Array  # of a map, of the levels or of the observations
    status: Array
    place: Indices
