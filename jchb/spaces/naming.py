"""From `domain=` and `components=` to a space, and back to the plain values that a file holds."""

import re
from collections.abc import Mapping

from jchb._inputs import as_count, unknown_name
from jchb._limits import MOST_COMPONENTS
from jchb._text import brief
from jchb.spaces.base import KINDS, Space
from jchb.spaces.products import Named, Repeated

Domain = str | Space | Mapping[str, str | Space]
Components = int | Mapping[str, int | None] | None

_NAME = re.compile(r"(?P<kind>[^(]*)(?:\((?P<arguments>.*)\))?", re.DOTALL)


def _single(domain: object, components: object, what: str) -> Space:
    if isinstance(domain, Space):
        space = domain
    elif isinstance(domain, str) and (named := _NAME.fullmatch(domain)) and named["kind"] in KINDS:
        arguments = (named["arguments"] or "").strip(" []")
        space = KINDS[named["kind"]].from_arguments(*filter(None, arguments.split(",")))
    elif isinstance(domain, list | tuple | range):
        raise ValueError(
            f"{what} is a list. For a variable with those values, pass "
            f"jchb.spaces.discrete({brief(domain)})"
        )
    elif isinstance(domain, Mapping):
        raise ValueError(f"{what} is a dict itself: list all the kinds of field in one")
    else:
        raise ValueError(unknown_name(what, domain, KINDS))
    if components is None:
        return space
    return Repeated(space, as_count(components, "components", most=MOST_COMPONENTS))


def _named(domain: Mapping[str, object], components: object) -> Space:
    if not domain or not all(isinstance(name, str) and name for name in domain):
        raise ValueError(
            'a dict as the domain needs a name for each kind of field, as in {"higgs": "complex", '
            f'"link": "circle"}}, not {brief(domain)}'
        )
    counts = {} if components is None else components
    if not isinstance(counts, Mapping):
        raise ValueError(
            "with named kinds of field, components is a dict too, such as "
            f"{{{list(domain)[-1]!r}: {brief(components)}}}"
        )
    for name in counts:
        if name not in domain:
            raise ValueError(f"components has an {unknown_name('kind of field', name, domain)}")
    kinds = tuple(
        (name, _single(part, counts.get(name), f"domain of {name!r}"))
        for name, part in domain.items()
    )
    if len({part.group_size for _, part in kinds}) > 1:
        raise ValueError(
            "a field on SU(N) can only be joined with others on the same group, and the domain is "
            f"{Named(kinds).name}"
        )
    return Named(kinds)


def as_space(domain: Domain, components: Components = None) -> Space:
    """The space of a site."""
    if isinstance(domain, Mapping):
        space = _named(domain, components)
    elif isinstance(components, Mapping):
        raise ValueError("components is a dict, so domain must be one too, with the same names")
    else:
        space = _single(domain, components, "domain")
    if space.width > MOST_COMPONENTS:
        raise ValueError(
            f"a site can have at most {MOST_COMPONENTS:,} real variables, not {space.width:,}"
        )
    return space


def _count(space: Space) -> int | None:
    return space.components if isinstance(space, Repeated) else None


def described(space: Space) -> tuple[str | dict[str, str], int | dict[str, int | None] | None]:
    """The arguments of `as_space`, as plain values."""
    if not isinstance(space, Named):
        return space.name, _count(space)
    names = {name: part.name for name, part in space.kinds}
    return names, {name: _count(part) for name, part in space.kinds}
