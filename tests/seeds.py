"""The seeds of fits that take seconds each. One keeps the suite short; PHYSID_SEEDS=5 tries more."""

import os

SEEDS = range(int(os.environ.get("PHYSID_SEEDS", "1")))
