"""What is measured after each sweep."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import _traces
from jchb._arrays import as_complex, complex_dtype, derivative, pytree, real_dtype, static, working
from jchb._compiled import jit
from jchb._random import child_key, key_words, per_chain, uniform
from jchb._types import Number
from jchb.actions.fermions.model import DeterminantModel, SliceModel
from jchb.actions.interfaces import Monomials
from jchb.actions.model import straightened
from jchb.actions.singular import SingularModel
from jchb.actions.sites import SiteModel, from_means
from jchb.analysis import phases
from jchb.analysis.layout import Layout, Shapes
from jchb.analysis.record import Record
from jchb.analysis.setup import SamplesSetup
from jchb.run.census import Census
from jchb.run.gradient import Gradient
from jchb.run.groups import by_groups
from jchb.run.observables import Observables, frozen_observables
from jchb.run.recorder import Recorder
from jchb.run.watch import GroupWatch, Watch, watch_for
from jchb.samplers.base import FullSampler, Info, Named
from jchb.samplers.checks import DRAWN, LOSS, NUMBERS
from jchb.samplers.fermions.bridge import Bridge, bridge_for
from jchb.samplers.fermions.precision import require_digits
from jchb.samplers.schedules import neighbour_table
from jchb.samplers.snapshot import Snapshot


class Slopes(NamedTuple):
    """The derivatives to measure."""

    order: int
    variable: str
    rates: Mapping[str, Number]  # at which the couplings change with that


class Further(NamedTuple):
    """What a study wants measured beside the observables."""

    gradient: Gradient | None = None
    recorder: Recorder | None = None
    samples: SamplesSetup | None = None  # what the recorder keeps, as a file says it


def _in_a_row(values: Mapping[str, Number], dtype: np.dtype) -> Array:
    return jnp.concatenate(
        [jnp.zeros(0, dtype), *(jnp.asarray(v).ravel().astype(dtype) for v in values.values())]
    )


def _shapes(values: Mapping[str, Number]) -> Shapes:
    return tuple((name, jnp.shape(value)) for name, value in values.items())


def _numbers(model: SliceModel, seen: Snapshot) -> Array:
    greens = model.greens(seen.field) if seen.greens is None else seen.greens[0]
    numbers = (1 - jnp.diagonal(greens, axis1=1, axis2=2).real).sum(axis=1)
    return jnp.stack([jnp.cos(numbers), jnp.sin(numbers)], axis=1)


def only_measured(name: str) -> ValueError:
    return ValueError(
        f"the sampler measures {name!r}, and how that depends on the couplings is not known. To "
        "trace or differentiate those, make it an observable of the model too"
    )


@pytree
class Meter:
    table: Array
    watch: Watch | GroupWatch | None = None
    extras: Named = static(default=())
    derivatives: int = static(default=0)
    # Derivatives are in the variable `label`, with which the couplings `wrt` change at `rates`.
    label: str = static(default="")
    wrt: tuple[str, ...] = static(default=())
    rates: tuple[Number, ...] = ()
    kept_sites: Array | None = None  # those that the chain samples, if others are only drawn
    residual_gain: Array | None = None  # where a contour has made the residuals tiny
    census: Census | None = None  # if the action has several wells
    bridge: Bridge | None = None  # if the model has determinants, and their modulus is sampled
    gradient: Gradient | None = None
    recorder: Recorder | None = None
    traced: bool = static(default=False)  # whether its values are differentiated from outside
    # What the file of a resumed run has no columns for.
    left_out: tuple[str, ...] = static(default=())

    @property
    def moving(self) -> dict[str, Number]:
        """The couplings in which the action is differentiated, with their rates."""
        own = dict(zip(self.wrt, self.rates, strict=True))
        return own if self.gradient is None else own | self.gradient.rates

    def continuing(self, stored: Record) -> "Meter":
        """Without the parts that an earlier release did not have."""
        layout = stored.layout
        about = stored.setup.singular
        return dataclasses.replace(
            self,
            watch=self.watch if about and about.watched else None,
            census=self.census if phases.COUNTER in dict(layout.counters) else None,
            kept_sites=self.kept_sites if DRAWN in dict(layout.checks) else None,
        )

    def within(self, stored: Layout, own: Layout) -> "Meter":
        """Without the counters and the sampler's measurements that it would add to a stored run."""
        old = dict(stored.counters + stored.observables)
        new = tuple(name for name, _ in own.counters + own.observables if name not in old)
        return dataclasses.replace(self, left_out=new)

    def prepared(
        self, model: SiteModel, seen: Snapshot, info: Info, words: Array
    ) -> tuple[Snapshot, Info]:
        """What is measured for a sweep. With determinants, that is not the chain's own field."""
        if self.bridge is None or seen.known:
            return seen, info
        # A derivative needs the whole product of slices for each field.
        once = self.traced or bool(self.derivatives) or self.gradient is not None
        seen, weight = self.bridge.measured(model, seen, info.weight, words, once)
        return seen, info._replace(weight=weight)

    def _own_table(self, seen: Snapshot) -> Array:
        if seen.chance is None:
            return self.table
        return per_chain(self.table, seen.chance.astype(jnp.uint32)[None])

    def _defaults(self, model: SiteModel, seen: Snapshot) -> dict[str, Array]:
        if self.bridge is not None and isinstance(model, SliceModel):
            greens = None if seen.greens is None else seen.greens[0]
            return model.observables_from(seen.field, greens)
        if seen.means is not None:
            return from_means(model, seen.field, seen.means)
        if self.kept_sites is None:
            values = model.packed_observables(seen.field, self._own_table(seen))
        else:
            values = by_groups(model, seen.field, self.table, self.kept_sites)
        if self.residual_gain is not None:
            values |= {name: values[name] * self.residual_gain for name in model.residuals}
        if isinstance(self.watch, Watch) and self.watch.integrates_action:
            assert isinstance(model, SingularModel) and seen.chance is not None
            where = (seen.field, self.table, self.watch.profile)
            values["action"] = model.action_on_axis(*where, seen.chance, self.kept_sites)
        return values

    def _with_known(self, values: dict[str, Array], known: dict[str, Array]) -> dict[str, Array]:
        """What the sampler has measured, in place of the model's observables or after them."""
        if further := [name for name in known if name not in values]:
            if self.derivatives:
                raise only_measured(further[0])
            if taken := set(further) & set(dict(self.extras)):
                raise ValueError(
                    f"the sampler measures {min(taken)!r} already: choose another name"
                )
        for name, value in known.items():
            if name in values and jnp.shape(value) != jnp.shape(values[name]):
                raise ValueError(
                    f"the sampler measures {name!r} with shape {jnp.shape(value)}, and the model "
                    f"with {jnp.shape(values[name])}"
                )
        if self.derivatives:  # a value and its derivatives must come from one formula
            return values
        return values | {name: value for name, value in known.items() if name not in self.left_out}

    def values(self, model: SiteModel, seen: Snapshot) -> dict[str, Array]:
        """Of the snapshot's first field. With `kept_sites` they include the check DRAWN."""
        values = self._with_known(self._defaults(working(model), seen), seen.known or {})
        values = values | {name: function([seen.field]) for name, function in self.extras}
        if self.gradient is None:
            return values
        bare = seen.at_any_couplings(model)
        return values | self.gradient.values(working(model), lambda one: self.action(one, bare))

    @jit
    def _measured(
        self, model: SiteModel, seen: Snapshot, info: Info
    ) -> tuple[dict[str, Array], Info]:
        """The observables, and the sweep's report with the meter's own counters and checks."""
        named = OrderedDict(seen.blend(lambda one: OrderedDict(self.values(model, one))))
        if self.kept_sites is not None:
            info = info._replace(checks=info.checks | {DRAWN: named.pop(DRAWN)})
        if self.watch is not None:
            info = self.watch.added_to(info, model, seen, self.table)
        counters = dict(info.counters)
        if isinstance(model, DeterminantModel) and LOSS not in counters:
            counters[LOSS] = working(model).loss(straightened(model, seen.field))
        if self.bridge is not None and isinstance(model, SliceModel):
            counters[NUMBERS] = _numbers(working(model), seen)
        if self.census is not None:
            counters[phases.COUNTER] = self.census.count(model, seen.field)
        counters = {name: x for name, x in counters.items() if name not in self.left_out}
        return named, Info(
            info.weight, dict(sorted(counters.items())), dict(sorted(info.checks.items()))
        )

    def action(self, model: SiteModel, seen: Snapshot) -> Array:
        model = working(model)
        if seen.means is not None and isinstance(model, Monomials):
            return model.combined_action(seen.means)
        return model.packed_action(seen.field, self.table)

    def row(self, model: SiteModel, seen: Snapshot, info: Info) -> tuple[Array, Array]:
        """The complex row and the real counters of one sweep."""
        model = working(model)
        named, info = self._measured(model, seen, info)
        parts = [
            _in_a_row(each, complex_dtype()) for each in ({"": info.weight} | named, info.checks)
        ]
        bare = seen.at_any_couplings(model)

        def moved(shift: Array) -> Array:
            moves = zip(self.wrt, self.rates, strict=True)
            other = model.with_couplings(**{n: model.coupling(n) + r * shift for n, r in moves})
            action = self.action(other, bare)

            def tilted(one: Snapshot) -> tuple[Array, Array]:
                found = self.values(other, one)
                values = _in_a_row({name: found[name] for name in named}, complex_dtype())
                if bare.others is None:
                    return jnp.ones(()), values
                change = self.action(other, one) - action
                weight = jnp.exp(jax.lax.stop_gradient(change) - change)
                return weight, weight * values

            weight, values = bare.blend(tilted)
            if bare.others is not None:  # the action and values of one field that would do the same
                action = action - jnp.log(weight)
                values = values / weight
            return jnp.concatenate([as_complex(action)[None], values])

        for _ in range(self.derivatives):
            moved = derivative(moved)  # type: ignore[assignment]
            parts.append(moved(jnp.zeros(())))
        if self.recorder is not None:
            parts.append(self.recorder.sample(model, seen, info.weight, self.table, self.extras))
        return jnp.concatenate(parts), _in_a_row(info.counters, real_dtype())

    def layout(self, sampler: FullSampler) -> Layout:
        return _traces.kept(("layout",), (sampler, self), lambda: self._traced_layout(sampler))

    def _traced_layout(self, sampler: FullSampler) -> Layout:
        found: list[Shapes] = []

        def trial(sampler: FullSampler, meter: Meter, word: Array) -> None:
            """As a chain does it, which then finds these traces made."""
            key = child_key(jnp.stack([word, word]), word)
            stepper = sampler.stepper()
            carried, info = stepper.step(key, stepper.enter(sampler.init(key, start="hot")))
            seen = stepper.snapshot(carried)._replace(chance=uniform(word), sweep=word)
            seen, info = meter.prepared(sampler.model, seen, info, key_words(key))
            named, info = meter._measured(working(sampler.model), seen, info)
            found.extend(map(_shapes, (named, info.checks, info.counters)))

        jax.eval_shape(trial, sampler, self, np.uint32(0))
        sample = 0 if self.recorder is None else self.recorder.width
        return Layout(found[0], found[1], found[2], self.derivatives, sample)


def meters_for(
    samplers: Sequence[FullSampler],
    observables: Observables | None,
    slopes: Slopes | None = None,
    further: Further = Further(),  # noqa: B008
) -> list[Meter]:
    """A meter for each sampler. Those of like models share their table and their functions."""
    gradient = further.gradient
    slopes = slopes or Slopes(0, "" if gradient is None else ", ".join(gradient.couplings), {})
    made: dict[tuple[object, ...], Meter] = {}
    meters = []
    for sampler in samplers:
        model = sampler.model
        own = tuple(one.name for one in model.own_observables)
        kind = (type(model), model.shape, model.offsets, model.space, own)
        if kind not in made:
            made[kind] = Meter(
                table=neighbour_table(model),
                extras=frozen_observables(model, observables),
                derivatives=slopes.order,
                label=slopes.variable,
                wrt=tuple(slopes.rates),
                rates=working(tuple(slopes.rates.values())),
                gradient=working(gradient),
                recorder=working(further.recorder),
            )
        shared = made[kind]
        sampler.require_measurable(shared.extras)
        aids = sampler.aids
        require_digits(model)
        meter = dataclasses.replace(
            shared,
            watch=watch_for(sampler, shared.extras),
            kept_sites=aids.kept_sites,
            residual_gain=aids.residual_gain,
            bridge=bridge_for(sampler),
        )
        meters.append(meter)
    return meters
