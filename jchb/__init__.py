"""A toolkit for the sign problem: the complex heat bath, its rivals, and a verdict on each run.

>>> import jax, jchb
>>> model = jchb.phi4(shape=(20,), beta=0.5j)
>>> result = jchb.sample(jax.random.key(0), jchb.heat_bath(model), chains=8, sweeps=2000)
>>> result.verdict
'ok'
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from jchb._version import __version__ as __version__

if TYPE_CHECKING:
    from jchb._public import *  # noqa: F403
else:
    # Importing JAX takes a second, and the command must answer Ctrl-C before that.
    def __getattr__(name: str) -> Any:
        if name.isidentifier() and importlib.util.find_spec(f"jchb.{name}"):
            return importlib.import_module(f"jchb.{name}")
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("jchb._public")
            globals().update({one: getattr(public, one) for one in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'jchb' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *(one for one in globals() if one[:2] == "__")})
