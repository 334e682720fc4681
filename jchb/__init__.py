"""Monte Carlo with complex weights: the complex heat bath, its rivals, and a verdict on each run.

>>> import jax, jchb
>>> model = jchb.phi4(shape=(20,), beta=0.5j)
>>> result = jchb.sample(jax.random.key(0), jchb.heat_bath(model), chains=8, sweeps=2000)
>>> result.verdict
'ok'
"""

from jchb import exact, lattice, plot, representations, samplers
from jchb._version import __version__
from jchb.analysis.differentiable import Diagnostics, expectation
from jchb.analysis.estimates import Estimate
from jchb.analysis.fitting import Fit, fit, fit_auxiliary
from jchb.analysis.residuals import schwinger_dyson
from jchb.analysis.result import Result
from jchb.analysis.scanning import Derived, Scan, integrate_log_z, scan, step_size_bias
from jchb.analysis.stability import convergence_limit, spectral_radius
from jchb.models.base import Model
from jchb.models.free import gaussian
from jchb.models.local import local_model
from jchb.models.quartic import phi4
from jchb.models.rotor import xy
from jchb.run.cache import heat_bath
from jchb.run.sampling import sample
from jchb.run.storage import CheckpointError, load, save
from jchb.samplers.drift import langevin
from jchb.samplers.metropolis import reweighting

__all__ = [
    "CheckpointError",
    "Derived",
    "Diagnostics",
    "Estimate",
    "Fit",
    "Model",
    "Result",
    "Scan",
    "__version__",
    "convergence_limit",
    "exact",
    "expectation",
    "fit",
    "fit_auxiliary",
    "gaussian",
    "heat_bath",
    "integrate_log_z",
    "langevin",
    "lattice",
    "load",
    "local_model",
    "phi4",
    "plot",
    "representations",
    "reweighting",
    "sample",
    "samplers",
    "save",
    "scan",
    "schwinger_dyson",
    "spectral_radius",
    "step_size_bias",
    "xy",
]
