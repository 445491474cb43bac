"""Whether a net is odd or even: what it does when its arguments change sign together."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from physid.arrays import Array, Mask
from physid.distillation.region import Region

# The weaker of a net's odd and even parts may be this share of the stronger, and still be an error of the fit.
_MINOR = 0.2
# The share of the samples whose mirror images the data must have come near.
_MIRRORED = 0.5


def two_sided(region: Region) -> Mask:
    """The arguments that take both signs. A state that decays to zero may end slightly below it."""
    return region.visited.min(axis=0) < -0.03 * region.visited.max(axis=0)


def mirrored(region: Region) -> Array:
    """`region.arguments` with the sign of each two-sided one changed."""
    return np.where(two_sided(region), -region.arguments, region.arguments)


def parities(net: Callable[[Array], Array], region: Region) -> list[str | None]:
    """For each output of the net: "odd", apart from a constant, or "even", or None."""
    visited, images = region.visited, mirrored(region).reshape(region.visited.shape)
    inside = ((visited.min(axis=0) <= images) & (images <= visited.max(axis=0))).all(axis=1)
    if not two_sided(region).any() or inside.mean() < _MIRRORED:
        return [None] * len(region.values)
    here, there = net(visited[inside]), net(images[inside])
    parts = zip(np.sqrt(np.mean((here - there) ** 2, axis=0)), np.std(here + there, axis=0), strict=True)
    return ["odd" if even < _MINOR * odd else "even" if odd < _MINOR * even else None for odd, even in parts]
