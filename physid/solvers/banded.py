"""Forward substitution for many right-hand sides. LAPACK takes them one by one, and is ten times slower."""

from __future__ import annotations

from physid.arrays import Array
from physid.engines.compiled.loops import kernel


@kernel
def substitute_forward(factor: Array, right: Array) -> None:
    """Overwrite `right` (n, m) with L⁻¹ times it, where factor[i, d] is the entry L[i + d, i]."""
    for i in range(len(right)):
        row, inverse = right[i], 1 / factor[i, 0]
        for j in range(len(row)):
            row[j] *= inverse
        for d in range(1, min(factor.shape[1], len(right) - i)):
            below, share = right[i + d], factor[i, d]
            for j in range(len(row)):
                below[j] -= share * row[j]
