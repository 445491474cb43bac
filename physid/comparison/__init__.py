"""Fitting several models to the same data, and ranking them on data that they were not fitted to."""

from physid.comparison.candidates import Candidate, sweep
from physid.comparison.entries import Entry
from physid.comparison.ranking import relative_error
from physid.comparison.run import compare
from physid.comparison.table import Comparison

__all__ = ["Candidate", "Comparison", "Entry", "compare", "relative_error", "sweep"]
