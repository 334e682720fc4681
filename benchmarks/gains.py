"""What two options buy: more atoms, and an auxiliary action for reweighting."""

import jax
import jax.numpy as jnp
from common import configure, label, sample, table

import jchb
from jchb import representations as rep


def atoms_row(order: int) -> list[str]:
    weight = rep.from_action(lambda x: x**4 + x**2 + (0.5 + 1.5j) * x)
    built = rep.atoms(weight, order=order)
    functions = [lambda z: z ** (order + 2), lambda z: jnp.exp(1j * z), lambda z: jnp.exp(3j * z)]
    errors = [abs(built.expect(f) / rep.expect(weight, f) - 1) for f in functions]
    return [str(order), str(len(built.weights)), *(f"{error:.0e}" for error in errors)]


def auxiliary_row(shape: tuple[int, ...], beta: complex, name: str) -> list[str]:
    model = jchb.phi4(shape, beta)
    auxiliary = jchb.fit_auxiliary(jax.random.key(1), model, name)
    plain, fitted = (
        sample(jchb.reweighting(model, auxiliary=one), sweeps=50_000) for one in (None, auxiliary)
    )
    gain = abs(plain.plain[name].error / fitted.plain[name].error) ** 2
    phases = [f"{result.average_phase.mean.real:.3f}" for result in (plain, fitted)]
    return [f"{label(shape)}, {beta.imag}i", name, f"{gain:.2f}", *phases]


def main() -> None:
    configure()
    errors = ["x^(order + 2)", "exp(ix)", "exp(3ix)"]
    table(["order", "atoms", *errors], map(atoms_row, (4, 6, 8, 10, 12)))
    cases = [((20,), 1j), ((3, 3, 3), 0.5j), ((4, 4, 4), 0.5j)]
    table(
        ["lattice", "observable", "variance falls by", "average phase", "with the auxiliary"],
        (auxiliary_row(*case, name) for case in cases for name in ("O1", "phi2")),
    )


if __name__ == "__main__":
    main()
