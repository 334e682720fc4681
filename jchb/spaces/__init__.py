"""Where a variable lives: what `domain=` takes, beside "line", "circle", "complex" and "SU(N)"."""

from jchb.spaces import circle, complex_plane, line  # noqa: F401  (a file registers its space)
from jchb.spaces.base import Space
from jchb.spaces.finite import discrete
from jchb.spaces.matrices import hermitian
from jchb.spaces.unitary import haar, inverse, special_unitary, unitarity_norm

__all__ = [
    "Space",
    "discrete",
    "haar",
    "hermitian",
    "inverse",
    "special_unitary",
    "unitarity_norm",
]
