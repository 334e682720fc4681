"""The README's figure: four sign problems, each by its own method, beside exact values."""

from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import conclude, configure, in_c, sample

import jchb

BRANCH = 12  # steps out in real time, and as many back
RIGHT = 4.0  # errors


class Panel(NamedTuple):
    title: str
    labels: tuple[str, str]
    x: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    verdicts: list[str]
    fine: np.ndarray  # holds every x
    exact: np.ndarray  # at those
    doubt: np.ndarray | float = 0.0  # its own error

    def distance(self) -> float:
        doubt = np.broadcast_to(self.doubt, self.fine.shape)
        exact, doubt = (np.interp(self.x, self.fine, one) for one in (self.exact, doubt))
        return float(np.max(abs(self.mean - exact) / np.hypot(self.error, doubt)))


def _densities(runs: list[jchb.Result]) -> tuple[np.ndarray, np.ndarray, list[str]]:
    mean, error = np.real([(run["density"].mean, run["density"].error) for run in runs]).T
    return mean, error, [run.verdict for run in runs]


def _exact_densities(model: jchb.Model, mus: np.ndarray) -> np.ndarray:
    density = jax.jit(lambda mu: jchb.exact.expectations(model.with_couplings(mu=mu))["density"])
    return np.real([density(mu) for mu in mus])


def bose_gas() -> Panel:
    fine = np.linspace(0.6, 1.4, 17)
    samplers = [jchb.cooled(jchb.heat_bath(jchb.bose_gas("4^4", mu))) for mu in fine[::2]]
    runs = [sample(one, seed, chains=8, sweeps=3000) for seed, one in enumerate(samplers)]
    worm = np.transpose([in_c("worm.c", 4, 4, 1, 1, mu, 1e8, 1)["density"] for mu in fine])
    title = "Bose gas on 4⁴: complex heat bath"
    return Panel(title, ("μ", "density"), fine[::2], *_densities(runs), fine, *worm)


def thirring() -> Panel:
    fine = np.linspace(0.6, 2.4, 61)
    model = jchb.thirring(16, beta=1.0, mass=1.0, mu=0.0)
    runs = []
    for seed, mu in enumerate(fine[::10]):
        here = model.with_couplings(mu=mu)
        contour = jchb.fit_contour(jax.random.key(seed), here, progress=False)
        runs.append(sample(jchb.reweighting(here, contour=contour), seed, sweeps=4000))
    title = "Thirring, 16 sites: a fitted contour"
    exact = _exact_densities(model, fine)
    return Panel(title, ("μ", "density"), fine[::10], *_densities(runs), fine, exact)


def real_time(time: float = 1.0) -> Panel:
    step, down = time / BRANCH, -0.1j * (1 - 0.2 * time)
    steps = np.repeat([step * (1 - 0.1j), -step * (1 + 0.1j), down], [BRANCH, BRANCH, 10])
    model = jchb.oscillator(steps)
    run = sample(jchb.langevin(model, kernel="auto"), sweeps=2000)
    found = run["correlator"][: BRANCH + 1]
    exact = np.real(jchb.exact.expectations(model)["correlator"][: BRANCH + 1])
    times = np.linspace(0, time, BRANCH + 1)
    title, labels = "Oscillator: Langevin with a kernel", ("real time t", "Re ⟨x(0)·x(t)⟩")
    figures = found.mean.real, found.error.real, [run.verdict] * len(times)
    return Panel(title, labels, times, *figures, times, exact)


def hubbard() -> Panel:
    prism = np.kron(np.eye(2), 1 - np.eye(3)) + np.kron(1 - np.eye(2), np.eye(3))
    model = jchb.hubbard(prism, U=4.0, beta=5.0, mu=0.0, slices=32)
    fine = np.linspace(-3, 3, 49)
    samplers = [jchb.reweighting(model.with_couplings(mu=mu)) for mu in fine[::8]]
    runs = [sample(one, seed, chains=8, sweeps=2000) for seed, one in enumerate(samplers)]
    title = "Hubbard prism: determinants"
    exact = _exact_densities(model, fine)
    return Panel(title, ("μ", "density"), fine[::8], *_densities(runs), fine, exact)


def draw(ax: plt.Axes, panel: Panel) -> None:
    ax.plot(panel.fine, panel.exact, "k", linewidth=1, label="exact")
    ok = np.array(panel.verdicts) == "ok"
    for chosen, label, face in ((ok, 'jchb, "ok"', "C0"), (~ok, "jchb, doubted", "white")):
        if chosen.any():
            points = panel.x[chosen], panel.mean[chosen], panel.error[chosen]
            ax.errorbar(*points, fmt="o", color="C0", ms=5, mfc=face, label=label)
    ax.set(title=panel.title, xlabel=panel.labels[0], ylabel=panel.labels[1])
    ax.legend(frameon=False)


def main() -> None:
    configure()
    panels = [make() for make in (bose_gas, thirring, real_time, hubbard)]
    figure, axes = plt.subplots(2, 2, figsize=(8.5, 5.8), layout="constrained")
    for ax, panel in zip(axes.ravel(), panels, strict=True):
        draw(ax, panel)
        print(panel.title, panel.verdicts, f"{panel.distance():.1f}σ")
    figure.savefig(Path(__file__).parent.parent / "docs/assets/solved.png", dpi=100)
    conclude({f"{one.title}: within {RIGHT:g}σ": one.distance() <= RIGHT for one in panels})


if __name__ == "__main__":
    main()
