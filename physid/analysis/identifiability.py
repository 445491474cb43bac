"""Which parameters cannot be told apart."""

from __future__ import annotations

from physid.engines.dynamics import Dynamics


def structural_groups(dynamics: Dynamics) -> list[list[str]]:
    """The groups of free parameters that no data can tell apart."""
    return []
