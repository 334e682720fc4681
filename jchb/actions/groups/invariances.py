"""The symmetries that jchb looks for in an action on a group, in order to cool along them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jchb._types import Offset, Shape


def _diagonal_part(elements: np.ndarray) -> np.ndarray:
    found = elements * np.eye(elements.shape[-1])
    return found / np.linalg.det(found)[..., None, None] ** (1 / elements.shape[-1])


@dataclasses.dataclass(frozen=True)
class Invariance:
    """U_c(x) → g(x)·U_c(x)·h(x + ends[c])⁻¹, with no factor on the right where that is None."""

    name: str
    ends: tuple[Offset | None, ...]
    local: bool = True  # False if g and h are the same at all sites
    two_sided: bool = False  # False if h is g
    diagonal: tuple[bool, bool] = False, False  # whether g, and h, must be diagonal matrices

    def applied(self, field: np.ndarray, g: np.ndarray, h: np.ndarray) -> np.ndarray:
        """On the host. The field is (*shape, components, N, N), and g and h are (*shape, N, N)."""
        axes = tuple(range(g.ndim - 2))
        if not self.local:
            g, h = (np.broadcast_to(one[(0,) * len(axes)], one.shape) for one in (g, h))
        g, h = (
            _diagonal_part(one) if diagonal else one
            for one, diagonal in zip((g, h), self.diagonal, strict=True)
        )
        back = np.linalg.inv(h if self.two_sided else g)
        moved = g[..., None, :, :] @ field
        for component, end in enumerate(self.ends):
            if end is not None:
                there = np.roll(back, [-step for step in end], axes) if any(end) else back
                moved[..., component, :, :] @= there
        return moved


def candidates(shape: Shape, components: int) -> Iterator[Invariance]:
    """The largest first. After a link for each axis, a site may have matter fields."""
    origin = (0,) * len(shape)
    if 0 < len(shape) <= components:
        links = tuple(map(tuple, np.eye(len(shape), dtype=int).tolist()))
        for matter in (None, origin):
            yield Invariance("gauge", links + (matter,) * (components - len(shape)))
    at_sites = (origin,) * components
    yield Invariance("conjugation", at_sites)
    chiral = Invariance("chiral", at_sites, local=False, two_sided=True)
    yield chiral
    # A chemical potential or a diagonal source leaves only the diagonal matrices, on its side.
    for diagonal in (True, False), (False, True):
        yield dataclasses.replace(chiral, name="partly diagonal chiral", diagonal=diagonal)
    yield Invariance("global conjugation", at_sites, local=False)
    yield dataclasses.replace(chiral, name="diagonal chiral", diagonal=(True, True))
    yield Invariance("diagonal conjugation", at_sites, local=False, diagonal=(True, True))
