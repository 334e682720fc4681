"""The Gaussian model with complex hopping."""

from typing import Any

from jchb._arrays import known, pytree
from jchb._inputs import as_complex_scalar, as_shape
from jchb.models.scalar import Hopping, softest_mode


@pytree
class Gaussian(Hopping):
    @property
    def name(self) -> str:
        return "gaussian"

    @property
    def on_site(self) -> tuple[Any, Any]:
        return 0, 1

    def converges(self) -> Any:
        return 1 + softest_mode(self.shape, self.beta) > 0


def gaussian(shape: Any, beta: Any) -> Gaussian:
    """S = Σ_x (φ² + β·φ_x·Σ_μ φ_{x+μ}), periodic.

    The integral exists if 1 + Re β·Σ cos k > 0 for every momentum: |Re β| < 1/d on even extents.
    """
    model = Gaussian({"beta": as_complex_scalar(beta, "beta")}, as_shape(shape, least=2))
    converges = known(model.converges())
    if converges is not None and not converges:
        raise ValueError(
            f"the Gaussian integral diverges at Re beta = {known(model.beta.real):g}: the action "
            f"has no lower bound. |Re beta| < {1 / len(model.shape):.4g} is safe on this lattice"
        )
    return model
