"""What a kernel gains for Langevin, and what set-up and checks cost on a large field."""

import argparse
import functools
from typing import Any

import generated_kernels as generated
import jax
import jax.numpy as jnp
import numpy as np
from common import conclude, configure, sample, seconds_of, table

import jchb

Targets = dict[str, Any]

# ⟨h⟩ on three sites by the transfer matrix, for each number of slices.
BOSE_HUBBARD = {8: 3.5220, 16: 3.1035, 32: 2.8985}
LIGHT = {"source": 0.01j, "mass": 0.004, "quartic": 0.0003, "sextic": 0.0}


def pull(estimate: Any, exact: Any) -> float:
    gap, error = estimate.mean - exact, estimate.error
    return float(np.max([abs(gap.real) / error.real, abs(gap.imag) / error.imag]))


def largest_error(estimate: Any) -> float:
    return float(np.max([estimate.error.real, estimate.error.imag]))


def cost(result: jchb.Result, name: str) -> float:
    return result[name].error.real ** 2 * result.seconds["sampling"]


def real_time() -> Targets:
    rows, found = [], {}
    for branch in (5, 10, 12, 15, 17, 20):
        down = -1j * (0.1 - 0.002 * branch)
        steps = np.repeat([0.1 - 0.01j, -0.1 - 0.01j, down], [branch, branch, 10])
        exact = generated.oscillator_exact({"steps": steps, "mass2": 1, "quartic": 1})
        row: list[object] = [branch / 10]
        for kernel, sweeps in ((None, 10_000), ("auto", 2000)):
            result = sample(jchb.langevin(jchb.oscillator(steps), kernel=kernel), sweeps=sweeps)
            off = pull(result["correlator"], exact["correlator"])
            error = largest_error(result["correlator"])
            numbers = "ran away" if np.isnan(off) else f"{off:.1f}σ, error {error:.3f}"
            row.append(f"{result.verdict}: {numbers}")
        found[branch] = result.verdict == "ok", off < 4, error < 0.01
        rows.append(row)
    table(["real time", "no kernel, 10,000 sweeps", '"auto", 2,000 sweeps'], rows)
    return {
        "real time is ok and right up to 1.2": all(all(found[n]) for n in found if n <= 12),
        "beyond, it is right or not ok": all(right or not ok for ok, right, _ in found.values()),
    }


def light_field() -> Targets:
    model = generated.ring(LIGHT, 64)
    exact = generated.ring_exact(LIGHT, 400, 64)["phi2"]
    plain = sample(jchb.langevin(model), sweeps=40_000, warmup=2000)
    result = sample(jchb.langevin(model, kernel="auto"))
    rows = [
        [
            name,
            one["phi2"],
            f"{pull(one['phi2'], exact):.1f}",
            one.verdict,
            f"{one['phi2'].tau:.1f}",
        ]
        for name, one in (("none", plain), ("auto", result))
    ]
    table(["kernel", "phi2", "off by (σ)", "verdict", "τ"], rows)
    gain = cost(plain, "phi2") / cost(result, "phi2")
    print(f"the kernel costs {gain:.0f} times less\n")
    right = result.verdict == "ok" and pull(result["phi2"], exact) < 4
    return {"the light field is ok, right and 5 times cheaper": right and gain >= 5}


def bosons() -> Targets:
    rows, right = [], True
    for slices, exact in BOSE_HUBBARD.items():
        model = generated.bosons({"epsilon": 1 / slices, "mu": 0.3, "t": 0.3, "U": 0.2}, slices, 3)
        plain = sample(jchb.cooled(jchb.langevin(model)), sweeps=10_000, warmup=1000)
        result = sample(jchb.cooled(jchb.langevin(model, kernel="auto")), sweeps=3000)
        density = result["density"]
        right &= pull(density, exact) < 4 and largest_error(density) <= 0.01
        gain = cost(plain, "density") / cost(result, "density")
        rows.append([
            slices, density, f"{pull(density, exact):.1f}", result.verdict,
            f"{result.settings['step']:.3f}", f"{cost(result, 'density') / slices:.1e}",
            f"{gain:.0f}", plain.verdict,
        ])  # fmt: skip
    headings = ["slices", "density", "off by (σ)", "verdict", "step", "cost a slice", "gain"]
    table([*headings, "verdict with no kernel"], rows)
    return {"bosons are right, and 10 times cheaper at 32 slices": right and gain >= 10}


def polymers(points: int = 16, beads: int = 64, box: float = 3.2) -> jchb.Model:
    """Edwards's model of a polymer solution, with its field smeared over 0.15."""
    waves = (2 * np.pi * np.fft.fftfreq(points, box / points)) ** 2
    squares = functools.reduce(np.add.outer, [waves] * 3)

    def smoothed(field: jax.Array, variance: float) -> jax.Array:
        return jnp.fft.ifftn(np.exp(-variance * squares / 2) * jnp.fft.fftn(field))

    def action(field: jax.Array, density: jax.Array) -> jax.Array:
        bead = jnp.exp(-1j * smoothed(field, 0.15**2) / beads)

        def grown(chain: jax.Array, _: None) -> tuple[jax.Array, None]:
            return bead * smoothed(chain, 2 / (beads - 1)), None

        one_chain = jax.lax.scan(grown, bead, length=beads - 1)[0].mean()
        return box**3 * (jnp.mean(field**2) / 2 - density * jnp.log(one_chain))

    return jchb.field_model(action, shape=(points,) * 3, couplings=2.5)


def large_field() -> Targets:
    model = polymers()
    force, field = jax.jit(model.force), jnp.zeros(model.shape, complex)
    one = np.median([seconds_of(lambda: force(field)) for _ in range(100)])
    made = []
    setup = seconds_of(lambda: made.append(jchb.langevin(model, step=0.05)) or made) / one
    sampler, key = made[0], jax.random.key(0)
    state = sampler.init(key)
    alone = np.median([seconds_of(lambda: sampler.step(key, state)) for _ in range(30)]) / one
    result = sample(sampler, chains=2, sweeps=160, warmup=0)
    measured = result.seconds["sampling"] / 320 / one
    with_kernel = seconds_of(lambda: jchb.langevin(model, kernel="auto")) / one
    rows = [
        ["building the sampler", f"{setup:.0f}"],
        ["a sweep of 4 steps, with its checks", f"{alone:.1f}"],
        ["the same in `sample`, with all measurements", f"{measured:.1f}"],
        ['then building one with kernel="auto"', f"{with_kernel:.0f}"],
    ]
    table(["polymers on 16³", f"in forces, of {1e3 * one:.0f} ms"], rows)
    return {
        "set-up takes less than 2,000 forces": setup < 2000,
        "a sweep takes at most twice its forces": max(alone, measured) <= 8,
    }


def setting_up() -> Targets:
    def term(phi: Any, masses: jax.Array) -> jax.Array:
        return (phi.at(masses) + 0.3j) * phi.here**2 + 0.1 * phi.here**4 - phi.here * phi(1)

    def disordered(sites: int) -> jchb.Model:
        masses = np.random.default_rng(0).uniform(1, 1.5, sites)
        return jchb.local_model(term, shape=sites, couplings=masses)

    models = {f"dense, {sites} variables": disordered(sites) for sites in (64, 256, 1024)}
    models |= {f"Fourier, φ⁴ on {n}³": jchb.phi4((n,) * 3, -0.6 + 0.1j) for n in (8, 64)}
    each = {
        name: functools.partial(jchb.langevin, one, kernel="auto") for name, one in models.items()
    }
    table(["kernel", "seconds to build"], [[n, f"{seconds_of(f):.0f}"] for n, f in each.items()])
    return {}


PARTS = {one.__name__: one for one in (real_time, light_field, bosons, large_field, setting_up)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    chosen = parser.parse_args().only
    configure(1)
    conclude({target: met for part in chosen for target, met in PARTS[part]().items()})
