"""The verdict's regression tests: chosen models with known answers. `unseen.py` has unchosen ones.

Arguments limit it to some of its parts: "built-in", "own", "features", "integrated", "contours",
"solve".
"""

import itertools
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
from common import conclude, configure, sample, table, worst_pull
from features import features
from large_lattices import PHI4, XY
from own_models import own_models
from users_models import thirring, thirring_density

import jchb
from jchb import samplers

METHODS = {"heat bath": jchb.heat_bath, "Langevin": jchb.langevin, "reweighting": jchb.reweighting}
RELAXED, LARGE = "heat bath, relaxed", "heat bath, 8³ and 8⁴"
INTEGRATED, CONTOUR = "reweighting, integrated", "reweighting, fitted contour"
SEEDS = {30: 6, 300: 6, 3000: 6, 30_000: 1}  # for each number of sweeps
LONG_ENOUGH = 3000


class Run(NamedTuple):
    row: str
    sound: bool
    ok: bool
    pull: float


class Case(NamedTuple):
    group: str
    model: jchb.Model
    exact: dict[str, Any]
    expected: set[str]  # the methods that ought to work
    methods: dict[str, Any] = METHODS


def models() -> Iterator[tuple[jchb.Model, set[str]]]:
    """Each with the methods that are expected to work, fixed before any verdict is seen."""
    everyone = set(METHODS)
    for shape, limit in {(20,): 0.7, (3, 3): 0.5, (4, 4): 0.5, (2, 2, 2): 0.3}.items():
        for beta in (0.3j, 0.5j, 0.2 + 0.3j, 0.4, 0.7j, 0.9j, 1.1j, 1.4j, 2j):
            yield jchb.phi4(shape, beta), everyone if 0 < beta.imag <= limit else set()
    for beta in (0.5j, 1j):  # long enough for the average phase to vanish
        yield jchb.phi4(256, beta), {"heat bath"}
    for beta in (0.1 + 0.2j, 0.6j, 0.3 + 1.5j):
        yield jchb.gaussian((4, 4), beta), everyone if abs(beta) < 0.3 else {"heat bath"}
    for beta, mu in itertools.product((0.2, 0.7), (0.1, 0.5, 1.5)):
        yield jchb.xy(8, beta, mu), {"reweighting"} if mu < 1 else set()


def relaxed(model: jchb.Model) -> samplers.Sampler:
    return jchb.heat_bath(model, update=samplers.table(samplers.atoms(relaxation=0.8)))


def cooled(method: Any) -> Any:
    return lambda model: jchb.cooled(method(model))


def built_in() -> Iterator[Case]:
    for model, expected in models():
        exact = jchb.exact.expectations(model, nodes=24 if model.shape == (2, 2, 2) else None)
        yield Case("", model, exact, expected)
        if model.name == "phi4":
            yield Case(
                "",
                model,
                exact,
                {RELAXED} if "heat bath" in expected else set(),
                {RELAXED: relaxed},
            )
    for (shape, beta), known in PHI4.items():
        expected = {LARGE} if beta.imag <= 1 else set()
        yield Case("", jchb.phi4(shape, beta), known, expected, {LARGE: jchb.heat_bath})


def logarithms() -> Iterator[Case]:
    return (Case("own", own.model(), own.exact(), own.expected) for own in own_models())


def with_features() -> Iterator[Case]:
    for feature, model, expected in features():
        methods = {name: cooled(m) if model.symmetry else m for name, m in METHODS.items()}
        exact = jchb.exact.expectations(model, nodes=34 if model.symmetry else None)
        yield Case(feature, model, exact, expected, methods)


def integrated(model: jchb.Model) -> samplers.Sampler:
    return jchb.reweighting(model, integrate=True)


def fitted(model: jchb.Model, integrate: bool = False) -> samplers.Sampler:
    contour = jchb.fit_contour(jax.random.key(0), model, integrate=integrate, progress=False)
    return jchb.reweighting(model, integrate=integrate, contour=contour)


def with_integration() -> Iterator[Case]:
    """It ought to work wherever plain reweighting does, but for a weight with a jump."""
    method, both = {INTEGRATED: integrated}, {INTEGRATED}
    for model, expected in models():
        exact = jchb.exact.expectations(model, nodes=24 if model.shape == (2, 2, 2) else None)
        yield Case("", model, exact, both if expected else set(), method)
    for beta in (3j, 5j, 8j, 1.5 + 1.5j):  # to where the phase is lost
        for model in (jchb.phi4(20, beta), jchb.phi4(256, beta)):
            yield Case("", model, jchb.exact.expectations(model), set(), method)
    for point in [(0.3, 1.0), (0.45, 0.5), (0.7, 0.5)]:
        yield Case("", jchb.xy((8, 8, 8), *point), XY[point], set(), method)
    for own in own_models():
        if own.sites:
            sound = both if own.expected and "θ" not in own.name else set()
            yield Case(f"own models: {INTEGRATED}", own.model(), own.exact(), sound, method)
    for _, model, expected in itertools.islice(features(), 0, None, 2):
        if model.local:
            exact = jchb.exact.expectations(model, nodes=34 if model.symmetry else None)
            sound = both if "reweighting" in expected else set()
            yield Case(f"own models: {INTEGRATED}", model, exact, sound, method)


def on_contours() -> Iterator[Case]:
    method, sound = {CONTOUR: fitted}, {CONTOUR}
    for sites, beta, mu in [(16, 1, 1.0), (16, 1, 1.5), (16, 1, 2.0), (48, 1, 1.7)]:
        exact = {"density": thirring_density(sites, beta, 1.0, mu)}
        model = thirring(sites, float(beta), 1.0, mu, with_density=True)
        yield Case("", model, exact, sound if sites == 16 else set(), method)
    for beta in (0.3 + 0.5j, 0.8 + 0.8j, 1.5 + 1.5j):
        model = jchb.phi4(20, beta)
        yield Case("", model, jchb.exact.expectations(model), sound, method)
        model = jchb.phi4(256, beta)
        both = {CONTOUR: lambda model: fitted(model, integrate=True)}
        yield Case("", model, jchb.exact.expectations(model), set(), both)
    for own in own_models():
        if own.name in ("Lee-Yang ring", "(x + 3i)^4", "ring with a near zero"):
            yield Case("", own.model(), own.exact(), set(), method)


# Each has the number of its first case, from which the seeds follow.
PARTS = {
    "built-in": (built_in, 0),
    "own": (logarithms, 93),
    "features": (with_features, 200),
    "integrated": (with_integration, 300),
    "contours": (on_contours, 400),
}


def longest(model: jchb.Model, method: str, sampler: samplers.Sampler) -> int:
    settings = sampler.settings()
    if settings["path"] == "FFT at each update" or settings.get("points", 0) > 512:
        return min(SEEDS)
    if model.volume > (200 if method in (INTEGRATED, CONTOUR) else 1000):
        return 300
    if method in (INTEGRATED, CONTOUR):
        return LONG_ENOUGH
    costly = model.name not in ("phi4", "gaussian") or model.volume > 100
    return LONG_ENOUGH if method == "Langevin" and costly else max(SEEDS)


def lee_yang(h: float) -> jchb.Model:
    def term(phi: Any, h: Any) -> Any:
        return phi.here**4 + (phi(1) - phi.here) ** 2 / 2 + 1j * h * phi.here

    return jchb.local_model(term, shape=(24,), couplings=h)


# None of these served to tune `solve`, but the last tuned the verdict. From easy to hopeless.
UNTUNED: list[tuple[Any, list[Any]]] = [
    (lambda beta: jchb.u1_gauge((4, 6), beta), [0.4j, 0.8 + 0.7j, 2.5 + 1j, 2.5 + 2j, 4 + 2j]),
    (lambda beta: jchb.phi4(80, beta), [0.3 + 1.1j, 1.9j, 2.9j, 0.9 + 1.3j]),
    (lambda both: jchb.xy(20, *both), [(0.35, 0.6), (0.9, 0.7), (1.3, 1.2), (2, 0.5)]),
    (lambda mu: jchb.thirring(10, 2, 0.8, mu), [1.1, 0.5, 0.9, 1.5]),
    (lambda mu: jchb.bose_gas(10, mu, quartic=0.7), [0.6, 1.1, 1.5]),
    (lee_yang, [0.5, 1.0, 1.4, 2.0]),
]


def solved() -> Iterator[Run]:
    """`jchb.exact` is kept from it, or it would know the answers."""
    seeds = itertools.count(50_000)
    for make, values in UNTUNED:
        for value in values:
            model, seconds = make(value), 80 if value is values[0] else 25
            exact = jchb.exact.expectations(model)
            with mock.patch("jchb.studies.solve.comparison.exactly", return_value=None):
                began, key = time.perf_counter(), jax.random.key(next(seeds))
                result = jchb.solve(key, model, seconds=seconds, progress=False)
            run = Run("solve", False, result.verdict == "ok", worst_pull(result, exact))
            took = f"{time.perf_counter() - began:.0f} of {seconds} s"
            print(f"{run}, {took}\n{result}\n", file=sys.stderr, flush=True)
            yield run
        jax.clear_caches()


def runs(part: str) -> Iterator[Run]:
    if part == "solve":
        yield from solved()
        return
    cases, first = PARTS[part]
    for number, (group, model, exact, expected, methods) in enumerate(cases(), first):
        for method, make in methods.items():
            sampler, seeds = make(model), itertools.count(100 * number)
            name = {"": method, "own": f"own models: {method}"}.get(group, group)
            for sweeps, count in SEEDS.items():
                count *= sweeps <= longest(model, method, sampler)
                for seed in itertools.islice(
                    seeds, count // (1 if part in ("built-in", "own") else 2)
                ):
                    result = sample(sampler, seed, sweeps=sweeps)
                    sound, ok = method in expected and sweeps >= LONG_ENOUGH, result.verdict == "ok"
                    run = Run(name, sound, ok, worst_pull(result, exact))
                    if (ok and not run.pull <= 4.5) or (sound and not ok):
                        print(f"{run}\n{result}\n", flush=True)
                    yield run
        if group:
            jax.clear_caches()  # each has compilations of its own


def main() -> None:
    configure()
    every = [run for part in sys.argv[1:] or [*PARTS, "solve"] for run in runs(part)]

    def row(name: str, group: list[Run]) -> list[object]:
        pulls, sound = [r.pull for r in group if r.ok], [r for r in group if r.sound]
        wrong = [r for r in group if not r.pull <= 5]
        doubted = f"{sum(not r.ok for r in sound)} of {len(sound)}"
        missed = f"{sum(r.ok for r in wrong)} of {len(wrong)}"
        return [name, len(group), len(pulls), f"{max(pulls):.1f}", missed, doubted]

    groups = {name: [r for r in every if r.row == name] for name, *_ in every}
    table(
        ["method", "runs", "ok", "worst ok (σ)", "ok among those 5σ off", "sound runs doubted"],
        itertools.starmap(row, (groups | {"all": every}).items()),
    )
    doubted = [not r.ok for r in every if r.sound]
    conclude({
        "no ok run is 5σ off": all(r.pull <= 5 for r in every if r.ok),
        "at most 2% false alarms": sum(doubted) <= 0.02 * len(doubted),
    })  # fmt: skip


if __name__ == "__main__":
    main()
