"""Positive representations, on the complex plane, of complex weights in a few variables.

Wrap a weight with `from_action` or its kin, and hand it to a construction. Each returns a
`Representation`. A weight that cannot be represented raises `RepresentationError`; under `jit` the
representation carries a `Status` instead, and its averages are NaN.
"""

from jchb.representations.base import Representation
from jchb.representations.bounds import reaches, support_bounds
from jchb.representations.branches import two_branches
from jchb.representations.grid import expect
from jchb.representations.moments import atoms
from jchb.representations.paths import one_branch, shifted, trace_path
from jchb.representations.projection import project, project_density
from jchb.representations.status import RepresentationError, Status
from jchb.representations.torus import conditional_chain, split_marginal
from jchb.representations.universal import explicit, q_density, q_representation, sample_q
from jchb.representations.weights import Weight, from_action, from_function, from_modes, from_values

__all__ = [
    "Representation",
    "RepresentationError",
    "Status",
    "Weight",
    "atoms",
    "conditional_chain",
    "expect",
    "explicit",
    "from_action",
    "from_function",
    "from_modes",
    "from_values",
    "one_branch",
    "project",
    "project_density",
    "q_density",
    "q_representation",
    "reaches",
    "sample_q",
    "shifted",
    "split_marginal",
    "support_bounds",
    "trace_path",
    "two_branches",
]
