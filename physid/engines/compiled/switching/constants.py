"""Places in the tables of a `Machine`, and the tolerances and limits of the method."""

from physid.symbolic.hybrid import Switch

KIND, SIGNAL, IMPULSE, ANCHOR, ANCHOR_SIGN, SLIDES, EQUALITY, REST, SIDE, LANDING = range(len(Switch._fields))
RATES, OBSERVATIONS, GUARDS, MAPS = range(4)  # among the functions; the tangents have the levels in place of the guards
# What `Machine.status` holds: of the row, and of the work on it.
STEP, INSTANT, CROSSINGS, FORCED, LOOKS = range(STATUS := 5)
ROW, FIRST, STOP = range(3)  # `Machine.place`: the row, and the rows of its record

ENDLESS = -1  # in place of a row's number of forced steps
DUE = 2  # in `Machine.held`: the condition has become true, and the event waits for those before it

# The rest are shares of a row's step, or counts for one row.
ROOT = 1e-14  # to which a crossing is located
LATE_RELEASE = 1e-10  # of the change, over a look, in what holds a stuck switch
TOUCH = 1e-6  # a guard that would be reached within this is touched, as after a drift by the scheme's error
FLIGHT = 1e-4  # a bounce that is shorter ends the bouncing. It grows with the number of bounces
FINEST_LOOK = FLIGHT / 8
CURVED_LOOK = 1 / 8  # the widest at a curve in time, which may be flat on both sides of a peak
FORCED_STEP = 1 / 256  # of chattering that has no smooth limit here
MOST_CROSSINGS, MOST_LOOKS, MOST_STALLS, MOST_ROUNDS = 10_000, 100_000, 3, 100
CHATTER_TOLERANCE = 1e-2  # of step doubling, in a row with forced steps
ROOT_ITERATIONS = 100
