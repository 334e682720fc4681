"""What a record holds beside its sums: what was run, and what only the sampler can say of it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax

from jchb._arrays import real_dtype
from jchb._functions.holomorphy import unknown_operations
from jchb._functions.signature import signature
from jchb.analysis.effort import Effort
from jchb.analysis.layout import Layout
from jchb.analysis.record import Record, pair
from jchb.analysis.result import Result
from jchb.models.base import Model
from jchb.models.reading import generic
from jchb.run.census import with_places
from jchb.run.constants import with_constants
from jchb.run.meter import Meter
from jchb.run.mirrors import with_mirrors
from jchb.run.observables import Named, fingerprint, not_holomorphic, users_observables
from jchb.run.watch import describe_singular
from jchb.samplers.base import Sampler


def _plain(value: Any) -> Any:
    """A sampler's settings as JSON, whatever kinds of number they hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return pair(value)
    if not isinstance(value, str | int | float | None):
        raise TypeError(f"a sampler's settings() must hold numbers, text and lists, not {value!r}")
    return value


def describe_model(model: Model) -> dict[str, Any]:
    couplings = jax.device_get(model.named_couplings())
    return {
        "name": model.name,
        "shape": list(model.shape),
        "domain": str(model.domain),
        "components": list(model.components),
        "couplings": {name: pair(value) for name, value in couplings.items()},
        "residuals": list(model.vanishing),
        "fingerprint": pair(model.fingerprint),
    }


def signatures(model: Model, extras: Named) -> dict[str, Any]:
    """What the user's functions compute, by which a checkpoint notices an edit."""
    users, couplings = users_observables(model, extras), generic(model.couplings)
    observables = {name: signature(function, couplings) for name, function in users}
    return {"model": model.signature, "observables": observables}


def _unknown(model: Model, users: Named) -> dict[str, str]:
    """For each of a user's functions, the operations that may not be holomorphic."""
    programs = {f"observable {name}": f.program(model.couplings) for name, f in users}
    if (action := getattr(model, "program", None)) is not None:
        programs["action"] = action
    return {what: names for what, one in programs.items() if (names := unknown_operations(one))}


def describe(sampler: Sampler, meter: Meter, layout: Layout, effort: Effort) -> dict[str, Any]:
    """What was run, as JSON. Two runs with the same description and key are the same run."""
    model, settings = sampler.model, _plain(sampler.settings())
    if not {"method", "path"} <= set(settings):
        raise ValueError('a sampler\'s settings() must name its "method" and its "path"')
    real_fields = getattr(sampler, "real_fields", False)
    users = users_observables(model, meter.extras)
    spoiled = {name: None if real_fields else not_holomorphic(f, model) for name, f in users}
    return {
        "model": describe_model(model),
        "sampler": settings,
        "observables": {name: pair(fingerprint(f, model)) for name, f in meter.extras},
        "signatures": signatures(model, meter.extras),
        "singular": describe_singular(sampler, meter.extras, meter.watch, meter.wrt),
        "not_holomorphic": {name: cause for name, cause in spoiled.items() if cause},
        "unknown": {} if real_fields else _unknown(model, users),
        "constant": {},
        "advice": _plain(getattr(sampler, "advice", {})),
        "layout": {
            kind: [[name, list(shape)] for name, shape in getattr(layout, kind)]
            for kind in ("observables", "checks", "counters")
        },
        "derivatives": meter.derivatives,
        "wrt": meter.label,
        "chains": effort.chains,
        "warmup": effort.warmup,
        "start": effort.start,
        "precision": real_dtype().name,
    }


def with_findings(record: Record, sampler: Any) -> Record:
    """Apply a user's own check. One that raises must not cost the run, so that is a finding too."""
    if not (hasattr(sampler, "findings") and record.tally.sweeps):
        return record
    try:
        found = sampler.findings(Result(dataclasses.replace(record, findings=())))
        findings = [(bool(failed), str(reason)) for failed, reason in found or ()]
    except Exception as error:
        findings = [(False, f"The sampler's own check raised {type(error).__name__}: {error}")]
    return dataclasses.replace(record, findings=tuple(findings))


def truncation(
    record: Record, sampler: Any, meter: Meter, rates: Any, order: int
) -> dict[str, Any]:
    """What the sampler says of the bias from moments that its atoms do not match."""
    if not hasattr(sampler, "truncation_bias"):
        return {}
    given = ((one.name, one.function) for one in sampler.model.own_observables if one.given)
    return sampler.truncation_bias((*given, *meter.extras), record.fields[0], rates, order)


def completed(record: Record, sampler: Sampler, meter: Meter, varied: Any = None) -> Record:
    """With all that is worked out after the last sweep.

    `varied` are the rates of couplings in which derivatives were taken, if not by the meter.
    """
    rates = dict(zip(meter.wrt, meter.rates, strict=True))
    if meter.census is None:
        record = with_places(record, sampler.model, "last", record.fields)
    record = with_mirrors(record, sampler.model, meter.extras, varied or rates)
    users = users_observables(sampler.model, meter.extras)
    record = with_constants(record, sampler.model, users, getattr(sampler, "real_fields", False))
    biases = truncation(record, sampler, meter, rates, meter.derivatives)
    return dataclasses.replace(record, truncation=biases)
