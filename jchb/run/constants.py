"""Which of the observables that never varied in a run are constant by construction."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from jchb._arrays import on_host, rounding
from jchb._functions.frozen import Frozen
from jchb._functions.host import interpreted
from jchb.analysis.evidence import Evidence
from jchb.analysis.layout import size_of
from jchb.analysis.record import Record
from jchb.models.base import Model
from jchb.models.reading import concrete, probe_field
from jchb.run.observables import Named

_SIZES = 0.1, 1.0, -1.0, 3.0, -3.0  # of the fields that are tried
_FAR = 10.0, -10.0, 10j, 30.0, -30.0, 30j, 100j  # for a value of 0, which may be an underflow


@functools.partial(interpreted, static_argnames="function")
def _value(field: Array, couplings: Any, *, function: Frozen) -> Array:
    return function([field], couplings) + 0j


def _is_constant(function: Frozen, model: Model, real_fields: bool) -> np.ndarray:
    """For each element. A holomorphic function that is constant here is so everywhere.

    One that compares or rounds can change where no trial reaches, so it never counts as constant.
    """
    program, precision = function.program(model.couplings), 1000 * rounding()
    compares = any(one.kind == "step" or one.name == "a comparison" for one in program.operations)
    probe = probe_field(model)
    on_axis = real_fields and program.of_kind("kink")
    probe = probe.real + 0j if on_axis else probe
    with on_host(), np.errstate(all="ignore"):
        couplings = concrete(model.couplings)
        values = np.array([_value(size * probe, couplings, function=function) for size in _SIZES])
        same = abs(values - values[0]) <= precision * (abs(values[0]) + (values[0] != 0) * 1e-3)
        sizes = [size for size in _FAR if not (on_axis and size.imag)]
        far = np.array([_value(size * probe, couplings, function=function) for size in sizes])
    underflows = (values[0] == 0) & (abs(far) > 0).any(axis=0)
    return same.all(axis=0) & ~underflows & (not compares)


def _any_still(record: Record) -> bool:
    """Whether any observable stayed at its first value; a look that spares the whole analysis."""
    columns = slice(1, 1 + size_of(record.layout.observables))
    tally, precision = record.tally, 100 * rounding()
    moved, size = (abs(sums[:, columns].sum(axis=0)) for sums in (tally.centred, tally.squares))
    return bool(np.any(moved <= precision**2 * size))


def with_constants(record: Record, model: Model, users: Named, real_fields: bool) -> Record:
    """For each user's observable with elements that never varied, those that cannot."""
    if not (users and record.tally.sweeps and _any_still(record)):
        return record
    with np.errstate(all="ignore"):
        evidence = Evidence(record)
    constant = {
        name: _is_constant(function, model, real_fields).ravel().tolist()
        for name, function in users
        if name in evidence.columns() and evidence.never_varied(name).any()
    }
    return dataclasses.replace(record, setup=record.setup | {"constant": constant})
