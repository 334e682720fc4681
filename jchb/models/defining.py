"""From a user's functions to a model: what `local_model` and `field_model` share."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jchb._arrays import by_precision, is_traced
from jchb._functions.expansion import expand
from jchb._functions.frozen import Frozen
from jchb._functions.host import probed
from jchb._functions.singular import is_additive, regular_part
from jchb._inputs import as_count, as_coupling, as_shape
from jchb._limits import MOST_COMPONENTS, MOST_OWN_AXES, require_memory
from jchb.domains import Domain, as_domain
from jchb.models import magnitudes, probing, reading
from jchb.models.formulas import read_formulas
from jchb.models.places import over_places
from jchb.models.reading import Function, Own, Reader
from jchb.models.stencil import wrapped
from jchb.models.symmetry import checked_symmetry, read_symmetry
from jchb.models.terms import Form

_LOCAL_BYTES, _WHOLE_BYTES = 1000, 2500  # that the probes of a model take, for each variable


def _angles(turn: Any, reader: Reader, domain: Domain) -> np.ndarray | None:
    """One for each variable; None if all are 0."""
    if is_traced(turn):
        raise TypeError("turn must be static. It does not change the integral")
    angles, shape, components = np.asarray(turn), reader.shape, reader.components
    if angles.dtype.kind not in "iuf" or not np.isfinite(angles).all():
        raise ValueError(f"turn must be a real angle in radians, or an array of them, not {turn!r}")
    if not angles.any():
        return None
    if domain.periodic:
        raise ValueError("only a variable on the line has a contour to turn")
    if angles.shape not in (shape + components, (), shape, components) or (
        components and angles.shape == shape == components
    ):
        raise ValueError(
            "turn must be one angle, or have the shape of the components, of the lattice or (if "
            f"those are equal) of the field, {shape + components}; not {angles.shape}"
        )
    angles = angles.reshape(shape + (1,) * len(components)) if angles.shape == shape else angles
    return np.broadcast_to(angles, shape + components).astype(float)


def _default(name: str, domain: Domain, reader: Reader, phi: Any, _couplings: Any) -> Any:
    if reader.local:
        return domain.observables(phi.here)[name]
    return jnp.mean(jax.vmap(domain.observables)(phi.reshape(-1, *reader.components))[name])


def _per_site(action: Function, volume: int, *arguments: Any) -> Any:
    return action(*arguments) / volume


def _defaults(reader: Reader, domain: Domain, action: Function) -> dict[str, Function]:
    """`action` leaves the weight out, and so has no cut."""
    volume = 1 if reader.local else int(np.prod(reader.shape))
    bare = dataclasses.replace(reader, couplings=None)
    names = jax.eval_shape(lambda: domain.observables(jnp.zeros((), complex)))
    return {"action": functools.partial(_per_site, action, volume)} | {
        name: functools.partial(_default, name, domain, bare) for name in names
    }


def _regular(function: Frozen, fields: list[Any], couplings: Any, place: Any = 0) -> Any:
    return regular_part(function.program(couplings), function.arguments(fields, couplings, place))


def _multiplies_out(model: Any) -> bool:
    """Whether the expansion is the term, with no great cancellation where the weight lies."""
    model, rng = reading.concrete(model), np.random.default_rng(7)
    site, *around = reading.points(rng, 1 + len(model.offsets), *model.components)
    far = np.sinh(np.linspace(-8, 8, 65)) if not model.domain.periodic else np.zeros(1)

    def tests(here: Any) -> Any:
        term, expanded = here.regular._term(model.origin, site, around), here.expanded()
        agrees = abs(expanded.density(site, around) - term) <= 1e-5 * (1 + abs(term))
        fields = np.multiply.outer(far, np.ones(model.components)) + 0j
        heights = jax.vmap(lambda x: expanded.density(x, model.patterned(x)).real)(fields)
        lowest = jnp.asarray(fields)[jnp.argmin(heights)]
        powers = expanded.powers(0, lowest, model.patterned(lowest))
        size = sum(abs(c) * abs(lowest.ravel()[0]) ** n for n, c in powers.items() if n > 0)
        return agrees & (size <= most)

    most = by_precision(1e7, 1e3)
    return bool(np.all(probed(lambda: over_places(model, tests, 8))))


def _changed(model: Any, **changes: Any) -> Any:
    return dataclasses.replace(model, form=dataclasses.replace(model.form, **changes))


def _with_polynomial(model: Any) -> Any:
    regular = function = model.function
    if model.form.additive:
        stripped = functools.partial(_regular, function)
        regular = Frozen(stripped, function.shapes, model.couplings, "the action", function.places)
    program, trial = regular.program(model.couplings), _changed(model, polynomial=regular)
    fits = model.local and not program.irregular and expand(program, model.domain.periodic)
    return trial if fits and _multiplies_out(trial) else model


def _require_room(reader: Reader) -> None:
    """For a model that is probed with whole fields. Any other costs nothing until it is sampled."""
    each = _LOCAL_BYTES if reader.local else _WHOLE_BYTES
    needed = each * math.prod(reader.shape + reader.components)
    require_memory(needed, f"a model of shape {reader.shape}", "Use a smaller lattice.")


def _reader(
    shape: Any, components: Any, couplings: Any, local: bool, turn: Any, domain: Domain
) -> Reader:
    def checked(path: Any, leaf: Any) -> Any:
        return as_coupling(leaf, "couplings" + jax.tree_util.keystr(path))

    couplings = jax.tree.map_with_path(checked, {} if couplings is None else couplings)
    if components is not None:
        components = as_count(components, "components", most=MOST_COMPONENTS)
    if len(shape := as_shape(shape, least=1)) > MOST_OWN_AXES:
        raise ValueError(f"shape has {len(shape)} extents, and this model can have {MOST_OWN_AXES}")
    reader = Reader(shape, () if components is None else (components,), couplings, local)
    if not local or is_traced(turn) or np.any(turn):
        _require_room(reader)
    return dataclasses.replace(reader, turn=_angles(turn, reader, domain))


def _own(reader: Reader, of_sites: Any, of_field: Any) -> tuple[Own, ...]:
    own = () if of_sites is None else reading.own_observables(reader, of_sites)
    if of_field is not None:
        own += reading.own_observables(dataclasses.replace(reader, local=False), of_field)
    if len({one.name for one in own}) < len(own):
        raise ValueError("observables and field_observables must have different names")
    return own


def _remade(kinds: Any, action: Function, old: Any, same: Any, shape: Any, couplings: Any) -> Any:
    """Without what belongs to the old size. A symmetry with an angle at each site follows."""
    if isinstance(declared := same["symmetry"], tuple) and as_shape(declared[1], least=1) == old:
        same = same | {"symmetry": (declared[0], shape)}
    return define(kinds, action, shape, couplings, **same)


def define(
    kinds: tuple[Any, Any],
    action: Function,
    shape: Any,
    couplings: Any,
    exact: Any = None,
    field_observables: Any = None,
    identities: Any = None,
    **same: Any,
) -> Any:
    """From the arguments of `local_model` or `field_model`; the `same` ones hold at any size.

    `kinds` are the classes for an entire action and for a singular one.
    """
    reach, weight = as_count(same.get("reach", 0), "reach", least=0), same["weight"]
    parts: dict[str, Function] = {}
    for role, given in [("action", action), *[("weight", weight)] * (weight is not None)]:
        if not callable(given):
            raise TypeError(f"{role} must be a function of (phi, couplings), not {given!r}")
        parts[f"the {role}"] = functools.partial(reading.one_number, given, f"the {role}")
    space, local = as_domain(same["domain"]), kinds[0].local
    reader = _reader(shape, same["components"], couplings, local, same["turn"], space)
    couplings, turned = reader.couplings, reader.turn is not None
    order, placed = reader.reads(parts)
    if placed or same["symmetry"] is not None:
        _require_room(reader)
    term, *factor = (reader.frozen(part, what, order, placed) for what, part in parts.items())
    for what, part in zip(parts, (term, *factor), strict=True):
        reading.require_holomorphic(part, couplings, what)
        reading.require_differentiable(part, couplings, what, backward=not local)
    unit = reading.weight_unit(factor[0], couplings) if factor else 1.0
    whole = functools.partial(
        reading.with_weight, parts["the action"], parts.get("the weight"), unit
    )
    function = reader.frozen(whole, "the action", order, placed) if factor else term
    if not function.program(couplings).varies:
        raise ValueError("the action must read phi and return one number that depends on it")
    singular = bool(function.program(couplings).irregular)
    entire = not any(one.program(couplings).irregular for one in (term, *factor))
    if turned and not entire:
        raise ValueError(
            "the contour of an action with poles, cuts or steps cannot be turned, as it might "
            "cross one. Give a determinant or a measure as weight=, with no logarithm"
        )
    own = _own(reader, same["observables"], field_observables)
    if not own and (identities or placed or factor or turned or not local):
        own = reading.own_observables(reader, _defaults(reader, space, parts["the action"]))
        own = tuple(one._replace(given=False) for one in own)
    if identities and singular:
        raise ValueError("identities need an action without poles, cuts or steps, and no weight=")
    vanishing = _own(reader, None, identities or None)
    if {one.name for one in own} & {one.name for one in vanishing}:
        raise ValueError("identities and observables must have different names")
    if any(one.function.program(couplings).jaxpr.out_avals[0].shape for one in vanishing):
        raise ValueError("each of the identities must be one number")
    own += vanishing
    lattice = order, reader.shape, space.periodic, reach
    form = Form(
        str(same["name"] or getattr(action, "__name__", "local action" if local else "action")),
        space,
        reader.components,
        order,
        tuple(wrapped(read, reader.shape) for read in order),
        probing.neighbours(function, couplings, *lattice) if local else (),
        probing.fingerprint(function, couplings),
        observables=own or None,
        identities=tuple(one.name for one in vanishing),
        turn=b"" if reader.turn is None else reader.turn.tobytes(),
        additive=is_additive(function.program(couplings)),
        weighted=singular and entire,
        remake=functools.partial(_remade, kinds, action, reader.shape, same),
    )
    plain = kinds[singular](couplings, reader.shape, function, form)

    def partly_turned(share: float) -> Any:
        less = dataclasses.replace(reader, turn=share * plain.turn)
        return dataclasses.replace(plain, function=less.frozen(whole, "the action", order, placed))

    magnitudes.require_finite(plain)
    model = _with_polynomial(plain)
    with magnitudes.blamed_first(model):
        probing.require_integrable(model, map(partly_turned, (0.02, 0.35, 0.7) * turned))
    model = _changed(
        model, clearing=probing.clearing(model), **(probing.classify(model) if local else {})
    )
    if exact is not None:
        names = [one.name for one in own] or _defaults(reader, space, action)
        model = _changed(model, formulas=read_formulas(exact, couplings, names))
    if (symmetry := same["symmetry"]) is None:
        return model
    symmetry = read_symmetry(model, symmetry)
    with magnitudes.blamed_first(model):
        return _changed(model, symmetry=checked_symmetry(model, symmetry))
