"""Every method, once: how it is made, where it applies, and what it costs.

`solve` tries the cheapest unbiased one, and then the others in this order. The command offers them.
Neither knows any by name.
"""

import contextlib
import importlib.util
import math
import warnings
from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jchb._inputs import optional
from jchb._types import Field
from jchb.actions.fermions.model import DeterminantModel, SliceModel
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.sites import SiteModel, checked_model
from jchb.run.observables import Observables, frozen_observables
from jchb.samplers.adapter import from_blackjax
from jchb.samplers.base import Sampler
from jchb.samplers.composing.cycle import cycle
from jchb.samplers.composing.move import move
from jchb.samplers.cooled import cooled
from jchb.samplers.heat_bath.sampler import heat_bath
from jchb.samplers.hmc.sampler import Hmc, hmc
from jchb.samplers.langevin.sampler import langevin
from jchb.samplers.reweighting.contour import Contour
from jchb.samplers.reweighting.integration import integrated_components
from jchb.samplers.reweighting.norms import has_table
from jchb.samplers.reweighting.sampler import reweighting
from jchb.samplers.tempering.sampler import tempering, usual_replicas
from jchb.studies.fit_contour import fit_contour
from jchb.studies.optimising import whole_fits

_FIT_SWEEPS = 600  # what fitting a contour costs
_PILOT_SWEEPS = 100  # the fewest that tell anything
_QUADRATURE = 12  # how much slower than a plain sweep one is with a variable integrated
_LARGE_PHASE = 0.5  # beyond which no remedy is worth its cost
_FINER = 4  # the second-order scheme's bias then falls 16 times
_SLOW = 5.0  # sweeps of Langevin; with a kernel an autocorrelation time is about one
_MANY_VARIABLES = 48  # a trajectory costs about as much as so many evaluations of the action
_FORCES = 5  # a sweep of Metropolis, with its measurement, costs about so many
_ON_A_CONTOUR = "on a fitted contour"


class Made(NamedTuple):
    sampler: Sampler
    code: str  # that makes it from `key` and `model`


class Trial(NamedTuple):
    """What a pilot run has shown of a method."""

    speed: float  # sweeps a second
    phase: float  # the size of its average phase; 0 if it has none, or is not sound
    biased: bool  # whether it is doubted, or a longer run would be
    near_zeros: bool  # whether it met a zero of the weight
    has_phase: bool  # whether its weights would allow an answer, in time
    stuck: bool  # whether its chains did not pass between phases
    tau: float  # its longest autocorrelation time, in sweeps


Trials = Mapping[str, Trial]  # by the methods' names


class Method:
    """A new one gives the first five, and is listed in METHODS."""

    name: ClassVar[str]  # files store it
    family: ClassVar[str]  # methods of one family can share a fault, and confirm nothing
    unbiased: ClassVar[bool]
    setup: ClassVar[float]  # its time to a first sweep, roughly, in units of plain reweighting's

    def make(self, key: Array, model: SiteModel) -> Made:
        raise NotImplementedError

    on_groups: ClassVar[bool] = False  # whether it can apply to a model on SU(N)
    tempers: ClassVar[bool] = False  # whether it weighs phases that no chain started in

    # For the command: the value of --method, if it has one, and its own flags with their help.
    command: ClassVar[str | None] = None
    switches: ClassVar[dict[str, str]] = {}

    def for_command(self, key: Array, model: SiteModel, switches: Collection[str]) -> Sampler:
        """`switches` are those of its own that were given."""
        return self.make(key, model).sampler

    def applies(self, model: SiteModel) -> bool:
        return model.space.continuous

    def is_last_hope(self, model: SiteModel) -> bool:
        """Whether all others should be tried first. Only reweighting updates a determinant."""
        return isinstance(model, DeterminantModel) and not self.unbiased

    def is_cheapest(self, model: SiteModel) -> bool:
        """Whether an unbiased method has an answer sooner than plain reweighting."""
        return False

    def can_confirm(self, other: "Method") -> bool:
        """Two complex samplers can settle on the same wrong contour."""
        return self.family != other.family and (self.unbiased or other.unbiased)

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        """Whether it is worth running only to confirm another method."""
        return self.is_called_for(model, trials) and not self.is_last_hope(model)

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        """False for a variant of another method, while that has not shown the need for it."""
        return True

    def needless(self, trials: Trials) -> str | None:
        """Why it would gain nothing, if so."""
        return None

    def further_seconds(self, model: SiteModel, trials: Trials, unit: float) -> float:
        """What its pilot takes beyond `setup`, if plain reweighting's set-up takes `unit`."""
        return 0.0

    def sweep_seconds(self, sampler: Sampler, trials: Trials) -> float:
        """Roughly, if a sweep of the sampler that it made can be very long."""
        return 0.0

    def sampler(self, key: Array, model: SiteModel, observables: Observables | None) -> Made:
        """A complex sampler is cooled, if the model has a symmetry and all that is measured too."""
        made = self.make(key, model)
        if not self.unbiased and model.symmetry is not None:
            with contextlib.suppress(ValueError):
                wrapped = cooled(made.sampler)
                wrapped.require_measurable(frozen_observables(model, observables))
                return Made(wrapped, f"jchb.cooled({made.code})")
        return made


def _variables(model: SiteModel) -> int:
    return model.volume * model.space.width


def _has_phase(trials: Trials) -> bool:
    """Whether the modulus of the weight on the real axis is of any use."""
    return any(trials[one.name].has_phase for one in (Plain, Hybrid) if one.name in trials)


class HeatBath(Method):
    name = family = "heat bath"
    unbiased = False
    setup = 2.0
    on_groups = True
    command = "heat-bath"

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(heat_bath(model, progress=False), "jchb.heat_bath(model)")

    def for_command(self, key: Array, model: SiteModel, switches: Collection[str]) -> Sampler:
        return heat_bath(model, progress=True)


class Plain(Method):
    name = "reweighting"
    family = "Metropolis"
    unbiased = True
    setup = 1.0
    on_groups = True
    command = "reweighting"
    switches: ClassVar = {"integrate": "integrate a colour out", "contour": _ON_A_CONTOUR}

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(reweighting(model), "jchb.reweighting(model)")

    def for_command(self, key: Array, model: SiteModel, switches: Collection[str]) -> Sampler:
        integrate = "integrate" in switches
        contour = None
        if "contour" in switches:
            contour = fit_contour(key, model, integrate=integrate, progress=True)
        return reweighting(model, integrate=integrate, contour=contour)

    def applies(self, model: SiteModel) -> bool:
        return True

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return _has_phase(trials)

    def further_seconds(self, model: SiteModel, trials: Trials, unit: float) -> float:
        hybrid = trials.get(Hybrid.name)
        return _PILOT_SWEEPS * _variables(model) / _MANY_VARIABLES / hybrid.speed if hybrid else 0


class _Remedy(Method):
    """A way to raise the phase of plain reweighting."""

    unbiased = True

    def needless(self, trials: Trials) -> str | None:
        large = any(one.phase > _LARGE_PHASE for one in trials.values())
        return "the phase is large already" if large else None


class Integrated(_Remedy):
    name = family = "integrated reweighting"
    setup = 2.5

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(reweighting(model, integrate=True), "jchb.reweighting(model, integrate=True)")

    def applies(self, model: SiteModel) -> bool:
        return model.local

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return has_table(model) or not model.space.continuous

    def further_seconds(self, model: SiteModel, trials: Trials, unit: float) -> float:
        plain = trials.get(Plain.name)
        if plain is None or has_table(model) or not model.space.continuous:
            return 0.0
        variables = len(integrated_components(model.space))
        compiling = self.setup * unit if model.space.width > 1 else 0.0
        return _PILOT_SWEEPS * _QUADRATURE**variables / plain.speed + compiling


def _fitted(key: Array, model: SiteModel, integrate: bool) -> Contour:
    with warnings.catch_warnings(action="ignore"), whole_fits():
        return fit_contour(key, model, integrate=integrate, progress=False)


class OnContour(_Remedy):
    """It integrates sites too, but only from a table."""

    name = "reweighting on a contour"
    family = "contour"
    setup = 4.0

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return False

    def make(self, key: Array, model: SiteModel) -> Made:
        integrate = has_table(model)
        found = _fitted(key, model, integrate)
        words = ", integrate=True" if integrate else ""
        code = f"jchb.reweighting(model{words}, contour=jchb.fit_contour(key, model{words}))"
        return Made(reweighting(model, integrate=integrate, contour=found), code)

    def further_seconds(self, model: SiteModel, trials: Trials, unit: float) -> float:
        if (plain := trials.get(Plain.name)) is None:
            return PLAIN.further_seconds(model, trials, unit) * _FIT_SWEEPS / _PILOT_SWEEPS
        like = trials.get(Integrated.name, plain) if has_table(model) else plain
        return _FIT_SWEEPS / like.speed


class Langevin(Method):
    name = "Langevin"
    family = "Langevin"
    unbiased = False
    setup = 1.6
    on_groups = True
    command: ClassVar[str | None] = "langevin"
    switches: ClassVar = {"kernel": "with the kernel of the self-consistent Gaussian"}

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(langevin(model), "jchb.langevin(model)")

    def for_command(self, key: Array, model: SiteModel, switches: Collection[str]) -> Sampler:
        return langevin(model, kernel="auto" if switches else None)

    def is_last_hope(self, model: SiteModel) -> bool:
        """Where the weight has zeros, the drift has poles."""
        return model.singular

    def sweep_seconds(self, sampler: Sampler, trials: Trials) -> float:
        """A stiff action takes many steps, each with a force."""
        settings = sampler.settings()
        model = checked_model(sampler.model)
        forces = {
            Plain.name: _FORCES if model.local else _FORCES + _variables(model),
            Hybrid.name: _MANY_VARIABLES,
        }
        rates = [count * trials[name].speed for name, count in forces.items() if name in trials]
        return settings["span"] / settings["step"] / max(rates, default=math.inf)


class WithKernel(Langevin):
    name = "Langevin with a kernel"
    setup = 2.5
    command = None

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(langevin(model, kernel="auto"), "jchb.langevin(model, kernel='auto')")

    def applies(self, model: SiteModel) -> bool:
        return bool(model.space.unbounded.all())

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        """Where plain Langevin is wrong or slow. No kernel takes a pole away."""
        plain = trials.get(Langevin.name)
        return bool(plain and (plain.biased or not plain.tau < _SLOW) and not plain.near_zeros)


class FineLangevin(Langevin):
    name = "Langevin, finer step"
    setup = 0.1  # it shares the compilation
    command = None

    def make(self, key: Array, model: SiteModel) -> Made:
        step = float(f"{float(langevin(model).step_size) / _FINER:.2g}")
        return Made(langevin(model, step=step), f"jchb.langevin(model, step={step})")

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        """No step is fine enough for a process that meets a pole."""
        coarse = trials.get(Langevin.name)
        return coarse is not None and coarse.biased and not coarse.near_zeros

    def needless(self, trials: Trials) -> str | None:
        kernel = trials.get(WithKernel.name)
        return "a kernel has taken the bias away" if kernel and not kernel.biased else None


class Hybrid(Method):
    name = "hybrid Monte Carlo"
    family = "trajectories"
    unbiased = True
    setup = 1.2
    on_groups = True
    command = "hmc"
    switches: ClassVar = {"contour": _ON_A_CONTOUR}

    def make(self, key: Array, model: SiteModel) -> Made:
        return Made(hmc(model), "jchb.hmc(model)")

    def for_command(self, key: Array, model: SiteModel, switches: Collection[str]) -> Sampler:
        return hmc(model, fit_contour(key, model, progress=True) if switches else None)

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        """Where Metropolis pays a whole action for each of many variables."""
        if isinstance(model, GroupModel):
            return not model.is_linear
        if isinstance(model, SliceModel):  # there it pays little, but may diffuse slowly
            return Plain.name in trials and not trials[Plain.name].tau < _SLOW
        return not model.local and _variables(model) >= _MANY_VARIABLES

    def is_cheapest(self, model: SiteModel) -> bool:
        return not isinstance(model, GroupModel) and self.is_called_for(model, {})

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return _has_phase(trials)


class HybridOnContour(OnContour):
    name = "hybrid Monte Carlo on a contour"

    def make(self, key: Array, model: SiteModel) -> Made:
        code = "jchb.hmc(model, jchb.fit_contour(key, model))"
        return Made(hmc(model, _fitted(key, model, integrate=False)), code)

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        return Hybrid().is_cheapest(model)


class NoUTurn(Method):
    """BlackJAX's, with the step and the masses at which `hmc` begins."""

    name = "NUTS"
    family = "trajectories"
    unbiased = True
    setup = 2.5
    command = "nuts"

    def make(self, key: Array, model: SiteModel) -> Made:
        blackjax = optional("blackjax", self.name, ValueError)
        start = hmc(off_groups(model, self.name, ". Use hmc"))
        assert isinstance(start, Hmc)
        step = float(f"{float(start.init(key).tuning.step):.2g}")
        mass = float(f"{float(jnp.min(start.first_scale)) ** 2:.2g}")
        size = model.volume * model.space.width
        sampler = from_blackjax(
            model, blackjax.nuts, step_size=step, inverse_mass_matrix=jnp.full(size, mass)
        )
        parameters = f"step_size={step}, inverse_mass_matrix=jax.numpy.full({size}, {mass})"
        return Made(sampler, f"jchb.samplers.from_blackjax(model, blackjax.nuts, {parameters})")

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        """It finds the length of a trajectory itself, which helps where that of `hmc` is short."""
        hybrid = trials.get(Hybrid.name)
        return bool(hybrid and hybrid.stuck and importlib.util.find_spec("blackjax"))


class _Crossing(Method):
    """A way for reweighting to pass between phases."""

    unbiased = True

    def applies(self, model: SiteModel) -> bool:
        return True

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        return any(trials[one.name].stuck for one in (Plain, Hybrid) if one.name in trials)

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return False


def _flip(key: Array, field: Field) -> Field:
    return jax.tree.map(jnp.negative, field)


class Flipping(_Crossing):
    name = "reweighting with flips"
    family = "Metropolis"
    setup = 1.5
    command = "flips"

    def make(self, key: Array, model: SiteModel) -> Made:
        flip = "jchb.move(model, lambda key, field: jax.tree.map(lambda x: -x, field))"
        sampler = cycle(reweighting(model), move(model, _flip))
        return Made(sampler, f"jchb.cycle(jchb.reweighting(model), {flip})")


class Tempered(_Crossing):
    name = "tempering"
    family = "tempering"
    setup = 2.0
    tempers = True
    command: ClassVar[str | None] = "tempering"

    def has_weights(self, trials: Trials) -> bool:
        """Whether the sampler that it wraps has an average phase to work with."""
        return _has_phase(trials)

    def is_check(self, model: SiteModel, trials: Trials) -> bool:
        return self.has_weights(trials)

    def further_seconds(self, model: SiteModel, trials: Trials, unit: float) -> float:
        """Each replica costs a sweep, in which a determinant is evaluated whole for each update."""
        speed = max((trials[o.name].speed for o in (Plain, Hybrid) if o.name in trials), default=0)
        slower = usual_replicas(model) * (_MANY_VARIABLES if isinstance(model, SliceModel) else 1)
        return _PILOT_SWEEPS * slower / speed if speed else 0.0

    def make(self, key: Array, model: SiteModel) -> Made:
        inner = Hybrid() if model.space.continuous and Hybrid().is_called_for(model, {}) else PLAIN
        sampler, code = inner.make(key, model)
        return Made(tempering(sampler), f"jchb.tempering({code})")

    def needless(self, trials: Trials) -> str | None:
        flips = trials.get(Flipping.name)
        return "a flip passes between the phases" if flips and not flips.stuck else None


class TemperedIntegrated(Tempered):
    name = "tempering with integrated sites"
    setup = 4.0
    command = None

    def make(self, key: Array, model: SiteModel) -> Made:
        sampler, code = Integrated().make(key, model)
        return Made(tempering(sampler), f"jchb.tempering({code})")

    def applies(self, model: SiteModel) -> bool:
        return model.local

    def has_weights(self, trials: Trials) -> bool:
        """And only if plain reweighting has none."""
        integrated = trials.get(Integrated.name)
        return bool(integrated and integrated.has_phase) and not _has_phase(trials)

    def is_called_for(self, model: SiteModel, trials: Trials) -> bool:
        return self.has_weights(trials) and trials[Integrated.name].stuck


PLAIN = Plain()  # it has no bias and applies everywhere, so it is the reference of last resort
METHODS = [
    PLAIN,
    Flipping(),
    Tempered(),
    HeatBath(),
    Hybrid(),
    Integrated(),
    TemperedIntegrated(),
    Langevin(),
    WithKernel(),
    FineLangevin(),
    OnContour(),
    HybridOnContour(),
    NoUTurn(),
]


def in_order(model: SiteModel) -> list[Method]:
    """Those that apply."""
    possible = (method for method in METHODS if method.on_groups or not model.space.group_size)
    fitting = (method for method in possible if method.applies(model))
    return sorted(fitting, key=lambda one: (not one.is_cheapest(model), one.is_last_hope(model)))


def by_name(name: str) -> Method:
    return {method.name: method for method in METHODS}[name]


def by_command() -> dict[str, Method]:
    return {method.command: method for method in METHODS if method.command}


def by_switch() -> dict[str, list[str]]:
    """For each flag of a method's own, the values of --method that take it."""
    found: dict[str, list[str]] = {}
    for command, method in by_command().items():
        for switch in method.switches:
            found.setdefault(switch, []).append(command)
    return found
