"""From a user's functions on SU(N) to a model."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator

import numpy as np

from jchb._arrays import is_traced
from jchb._inputs import as_count
from jchb._limits import require_memory
from jchb._types import Offset, PyTree, ShapeLike
from jchb.actions import defining
from jchb.actions.defining import Definition, Functions
from jchb.actions.formulas import ExactFunction, read_formulas
from jchb.actions.groups import probing, words
from jchb.actions.groups.model import GroupForm, GroupModel
from jchb.actions.groups.words import Letter, Word
from jchb.actions.model import Own
from jchb.actions.probing import fingerprint
from jchb.actions.stencil import wrapped

_MOST_RESIDUALS = 8
_PROBE_BYTES = 400  # for each entry of a matrix, if the model is probed on its whole lattice


def _require_no_scalar_options(given: Definition) -> None:
    if given.symmetry is not None:
        raise ValueError(
            "on a group, leave symmetry= out: jchb finds a gauge, chiral or conjugation symmetry "
            "by itself, and cools along it"
        )
    if is_traced(given.turn) or np.any(given.turn):
        raise ValueError("only a variable on the line has a contour to turn")


def _require_reach(order: Iterable[Offset], reach: int) -> None:
    farthest = max(order, key=lambda offset: max(map(abs, offset), default=0))
    if (steps := max(map(abs, farthest), default=0)) > as_count(reach, "reach", least=0):
        raise ValueError(
            f"the action reaches further than reach={reach}: it reads the site at {farthest}. "
            f"If that is meant, pass reach={steps}"
        )


def _require_elements(model: GroupModel) -> None:
    named = {
        f"the observable {one.name!r}": one.term or one.function for one in model.own_observables
    }
    for what, function in ({"the action": model.function} | named).items():
        probing.require_group_elements(function, model.couplings, model.size, what)


def _require_free_names(own: Iterable[Own]) -> None:
    for one in own:
        if re.fullmatch(r"I\d", one.name):
            raise ValueError(f"{one.name!r} is the name of a residual: choose another")


def _usual_loops(model: GroupModel, gauge: bool) -> Iterator[Word]:
    """Test functions for an action that suggests none: the shortest loops that it may feel."""
    ndim = len(model.shape)
    origin = (0,) * ndim
    steps = [wrapped(row, model.shape) for row in np.eye(ndim, dtype=int).tolist()]
    if gauge:
        for m, n in itertools.permutations(range(ndim), 2):
            there = Letter(m, origin), Letter(n, steps[m])
            yield there + words.inverted((Letter(n, origin), Letter(m, steps[n])))
    for component, inverted in itertools.product(range(model.components), (False, True)):
        link = Letter(component, origin, inverted)
        yield (link,)
        if not gauge:
            yield from ((link, link.inverse._replace(offset=step)) for step in steps if any(step))


def _families(loops: Iterable[Word]) -> tuple[tuple[Word, ...], ...]:
    """Those that hold some link just once, by their length and by how often they wind."""
    found: dict[tuple[int, int], list[Word]] = {}
    for word in dict.fromkeys(map(words.closed, loops)):
        links = [letter for letter in word if not letter.fixed]
        if any(words.count_of(letter.link, word) == 1 for letter in links):
            winding = sum(-1 if letter.inverted else 1 for letter in links)
            found.setdefault((len(links), winding), []).append(word)
    ordered = sorted(found, key=lambda kind: (abs(kind[1]), kind[0], -kind[1]))
    return tuple(tuple(found[kind]) for kind in ordered[:_MOST_RESIDUALS])


def _tests(model: GroupModel, gauge: bool) -> tuple[tuple[Word, ...], ...]:
    """The action's own loops make the best control variates."""
    own = _families(formula.values.item().words) if (formula := model.formula) else ()
    return own or _families(_usual_loops(model, gauge))


def _offsets(model: GroupModel) -> tuple[Offset, ...]:
    """The origin, and then all that a link's loops or an observable's read."""
    origin = (0,) * len(model.shape)
    reads = [[letter.offset for letter in word] for family in model.form.tests for word in family]
    reads.append([origin, *model.form.order])
    found = {
        words.seen_from(start, end, model.shape)
        for own in reads
        for start, end in itertools.product(own, repeat=2)
    }
    found |= {wrapped(offset, model.shape) for one in model.own_observables for offset in one.order}
    return origin, *sorted(found - {origin})


def _with(model: GroupModel, **found: object) -> GroupModel:
    return dataclasses.replace(model, form=dataclasses.replace(model.form, **found))  # type: ignore[arg-type]


def _with_formulas(model: GroupModel) -> GroupModel:
    terms = [(model.function, model.form.order)] if model.local else []
    terms += [(one.term, one.order) for one in model.own_observables if one.term]
    return _with(model, read=tuple(one[0] for one in terms if probing.is_read_rightly(model, *one)))


def define(
    given: Definition,
    shape: ShapeLike,
    couplings: PyTree,
    exact: ExactFunction | None = None,
    field_observables: Functions | None = None,
    identities: Functions | None = None,
) -> GroupModel:
    """Read a user's functions, refuse what cannot be sampled, and find what makes it quick."""
    _require_no_scalar_options(given)
    reader, terms = defining.read_action(given, shape, couplings)
    if reader.local:
        _require_reach(terms.order, given.reach)
    if terms.placed or not reader.local:
        needed = _PROBE_BYTES * math.prod(reader.packed_shape)
        require_memory(needed, f"a model of shape {reader.shape}", "Use a smaller lattice.")
    own, zeros = defining.read_observables(given, reader, terms, field_observables, identities)
    _require_free_names(own + zeros)
    form = GroupForm(
        name=defining.name_of(given, reader),
        space=reader.space,
        local=reader.local,
        order=terms.order,
        fingerprint=fingerprint(terms.function, reader.couplings),
        own_observables=own + zeros,
        identities=tuple(one.name for one in zeros),
        remake=functools.partial(define, given),
    )
    model = GroupModel(reader.couplings, reader.shape, terms.function, form)
    _require_elements(model)
    probing.require_finite(model)
    model = _with_formulas(model)
    invariance = probing.invariance_of(model)
    gauge = invariance is not None and invariance.name == "gauge"
    model = _with(model, invariance=invariance, tests=_tests(model, gauge))
    model = _with(model, offsets=_offsets(model))
    if exact is None:
        return model
    return _with(model, formulas=read_formulas(exact, reader.couplings, [one.name for one in own]))
