"""Do the errors of `Result.derive` have the right size? Pulls over many seeds, on a ring of φ⁴."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import conclude, configure, sample, table

import jchb

SEEDS, SITES = 400, 12
MODEL = jchb.phi4(SITES, -0.8 + 0.4j)
OBSERVABLES = {
    "m2": lambda field: field.mean() ** 2,
    "m4": lambda field: field.mean() ** 4,
    "C": lambda field: jnp.stack([jnp.mean(field * jnp.roll(field, n)) for n in range(3)]),
}
METHODS = {
    "heat bath": jchb.heat_bath,
    "reweighting": jchb.reweighting,
    "integrated reweighting": lambda model: jchb.reweighting(model, integrate=True),
}


def quantities(m: Any) -> Any:
    return [1 - m["m4"] / (3 * m["m2"] ** 2), *np.log(m["C"][:-1] / m["C"][1:])]


def exact() -> dict[str, Any]:
    """From derivatives of log Z in a source."""

    def log_z(source: Any) -> Any:
        return jchb.exact.log_z(MODEL, source=source)

    def uniform(order: int) -> Any:
        function = log_z
        for _ in range(order):
            function = jax.jacfwd(function, holomorphic=True)
        return function(0j) / SITES**order

    second, pairs = uniform(2), jax.hessian(log_z, holomorphic=True)(jnp.zeros(SITES, complex))
    return {"m2": second, "m4": uniform(4) + 3 * second**2, "C": pairs[0, :3]}


def main() -> None:
    configure()
    known, widths = np.array(quantities(exact())), {}
    for name, method in METHODS.items():
        sampler, pulls = method(MODEL), []
        for seed in range(SEEDS):
            result = sample(sampler, seed, chains=8, sweeps=1000, observables=OBSERVABLES)
            found = result.derive(quantities)
            pulls.append((found.mean - known).view(float) / found.error.view(float))
        widths[name] = np.sqrt(np.mean(np.square(pulls).reshape(SEEDS, -1, 2), axis=(0, 2)))
    rows = ([name, *(f"{one:.2f}" for one in each)] for name, each in widths.items())
    table(["width of the pulls", "Binder cumulant", "mass at 0", "mass at 1"], rows)
    conclude({"all within 0.1 of 1": np.all(abs(np.array([*widths.values()]) - 1) < 0.1)})


if __name__ == "__main__":
    main()
