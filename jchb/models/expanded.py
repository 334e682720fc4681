"""A user's term that is a polynomial, in the fields or in their waves, gathered about one site."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jchb._arrays import as_complex, materialised, pytree
from jchb._elementary import scaled
from jchb._functions.expansion import Monomial, merged
from jchb.domains import Domain
from jchb.lattice import Offset
from jchb.models.base import Model, Neighbours, total
from jchb.models.stencil import wrapped

# A coefficient, and powers of variables. Each is (neighbour, or −1; component, or None).
Term = tuple[Any, tuple[tuple[tuple[int, Any], int], ...]]


def letters_of(domain: Domain, values: Sequence[Array]) -> list[Sequence[Array]]:
    """Of vectors on the circle, in one piece of code: one for each would be slow to compile."""
    values = [as_complex(value) for value in values]
    if not domain.periodic:
        return list(map(domain.letters, values))
    if len(values) < 2 or not values[0].ndim:
        return [materialised(domain.letters(value)) for value in values]
    return list(zip(*materialised(domain.letters(jnp.stack(values))), strict=True))


class Products:
    """Monomials in the variables, each computed once. `letters` are by the neighbours' numbers."""

    def __init__(self, domain: Domain, letters: Any) -> None:
        self.domain, self.letters, self.known = domain, letters, {}  # type: ignore[var-annotated]

    def __call__(self, factors: Any) -> Any:
        if factors and factors not in self.known:
            if len(factors) > 1:
                self.known[factors] = self(factors[:-1]) * self(factors[-1:])
            elif abs(power := factors[0][1]) > 1:
                unit = ((factors[0][0], 1 if power > 0 else -1),)
                self.known[factors] = self(unit) ** abs(power)
            else:
                number, component = factors[0][0]
                letter = self.letters[number][power < 0]
                self.known[factors] = letter if component is None else letter[component]
        return self.known[factors] if factors else 1.0

    def summed(self, terms: Iterable[Term]) -> Array:
        """Terms with one coefficient share one multiplication."""
        groups: dict[Any, tuple[Any, list[Any]]] = {}
        for coefficient, factors in terms:
            key = coefficient if isinstance(coefficient, float | complex) else (id(coefficient),)
            groups.setdefault(key, (coefficient, []))[1].append(self(factors))
        found = [
            scaled(sum(products[1:], products[0]), factor) for factor, products in groups.values()
        ]
        return as_complex(sum(found[1:], found[0]) if found else 0)


class Expanded:
    """`coefficients` has those of the term that reads the site at each offset, if they differ."""

    def __init__(
        self, model: Any, order: Sequence[Offset], monomials: Sequence[Monomial], coefficients: Any
    ) -> None:
        self.model, self.domain, self.origin = model, model.domain, model.origin
        self.order, self.monomials, self.coefficients = order, monomials, coefficients
        self.numbers = {offset: n for n, offset in enumerate(model.offsets)} | {self.origin: -1}

    def terms(self, role: Offset) -> Iterator[Term]:
        """Those of the user's term that reads the site at `role`."""
        relative = ([a - b for a, b in zip(read, role, strict=True)] for read in self.order)
        numbers = [self.numbers.get(wrapped(one, self.model.shape)) for one in relative]
        coefficients = self.coefficients.get(role, self.coefficients[self.origin])
        width = self.model.width
        for coefficient, monomial in zip(coefficients, self.monomials, strict=True):
            factors = [
                ((numbers[v // width], v % width if self.model.components else None), power)
                for v, power in monomial
            ]
            if all(number is not None for (number, _), _ in factors):
                yield coefficient, merged(factors)

    def gathered(self) -> dict[Any, list[Term]]:
        """The terms that hold the site, by the monomial in its variables, and without that."""
        found: dict[Any, list[Term]] = {}
        for role in self.model.form.reads:
            for coefficient, factors in self.terms(role):
                if own := tuple(one for one in factors if one[0][0] < 0):
                    found.setdefault(own, []).append((coefficient, factors[len(own) :]))
        return found

    def _products(self, site: Array, neighbours: Neighbours) -> Products:
        return Products(
            self.domain, letters_of(self.domain, neighbours) + letters_of(self.domain, [site])
        )

    def _fields(self, products: Products) -> dict[Any, Array]:
        return {own: products.summed(terms) for own, terms in self.gathered().items()}

    def _powers(self, component: int, fields: dict[Any, Array], products: Products) -> Any:
        found: dict[int, list[Array]] = {}
        for own, field in fields.items():
            others = dict(own)
            if power := others.pop((-1, component if self.model.components else None), 0):
                found.setdefault(power, []).append(
                    field * products(tuple(others.items())) if others else field
                )
        return {power: total(terms) for power, terms in found.items()}

    def powers(self, component: int, site: Array, neighbours: Neighbours) -> dict[int, Array]:
        products = self._products(site, neighbours)
        variable = -1, component if self.model.components else None
        holding = {own: terms for own, terms in self.gathered().items() if variable in dict(own)}
        fields = {own: products.summed(terms) for own, terms in holding.items()}
        return self._powers(component, fields, products)

    def force(self, site: Array, neighbours: Neighbours) -> Array:
        products = self._products(site, neighbours)
        fields = self._fields(products)
        forces = [
            slope_of(
                self.domain,
                self._powers(c, fields, products),
                [x.ravel()[c] for x in products.letters[-1]],
            )
            for c in range(self.model.width)
        ]
        return jnp.stack(forces).reshape(self.model.components)

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        products = self._products(site, neighbours)
        return products.summed((field, own) for own, field in self._fields(products).items())

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return self._products(site, neighbours).summed(self.terms(self.origin))


def slope_of(domain: Domain, powers: dict[int, Any], letters: Sequence[Array]) -> Array:
    return total([c * domain.slope(letters, n) for n, c in powers.items()] or [0 * letters[0]])


def residuals_of(
    model: Model, site: Array, sums: Any, force: Array, one: Any = 1
) -> dict[str, Any]:
    """f·force − f′·one for each test function f. `sums` are of the neighbours' letters."""
    domain, count = model.domain, len(model.offsets)
    tests = domain.test_functions(site)
    tests += [domain.link_function(site, [scaled(x, 1 / count) for x in sums])] if sums else []
    found = (jnp.mean(f * force - slope * one) for f, slope in tests)
    return dict(zip(model.residuals, found, strict=True))


@pytree
class Pooled(Model):
    """The `pooling` of the model `couplings[0]`, whose links are linear in either site's letters.

    The pool is what multiplies each of the site's letters, and then the sums of the neighbours'.
    """

    domain: ClassVar[Any] = property(lambda self: self.couplings[0].domain)

    @property
    def _exponents(self) -> tuple[int, ...]:
        return (1, -1) if self.domain.periodic else (1,)

    def _split(self) -> tuple[dict[int, Any], dict[int, list[Term]]]:
        """The coefficients of the on-site potential, and the terms that hold a neighbour."""
        expanded = self.couplings[0].expanded()
        terms = {own[0][1]: some for own, some in expanded.gathered().items()}
        terms[0] = [term for term in expanded.terms(expanded.origin) if not term[1]]
        own = {n: [c for c, factors in some if not factors] for n, some in terms.items()}
        linked = {n: [term for term in terms.get(n, ()) if term[1]] for n in self._exponents}
        return {n: sum(some[1:], some[0]) for n, some in own.items() if some}, linked

    def pool(self, letters: Sequence[Sequence[Array]]) -> list[Array]:
        products = Products(self.domain, letters)
        sums = list(map(total, zip(*letters, strict=True)))
        pulls = [products.summed(terms) for terms in self._split()[1].values()]
        return [*(jnp.broadcast_to(pull, sums[0].shape) for pull in pulls), *sums]

    def _linear(self, pooled: Neighbours) -> list[Array]:
        own = self._split()[0]
        return [
            x + own[n] if n in own else x for n, x in zip(self._exponents, pooled, strict=False)
        ]

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        return self._linear(neighbours)[0]

    def amplitudes(self, component: int, site: Array, neighbours: Neighbours) -> Any:
        return tuple(-one for one in self._linear(neighbours))

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        """A link's term is shared between its ends."""
        model, domain, own = self.couplings[0], self.domain, self._split()[0]
        letters, count = domain.letters(site), len(self._exponents)
        pulls = dict(zip(self._exponents, neighbours, strict=False))
        slopes = [scaled(domain.slope(letters, n), c) for n, c in own.items() if n]
        force = total([slope_of(domain, pulls, letters), *slopes])
        residuals = residuals_of(model, site, neighbours[count:], force)
        if model.form.observables is not None:
            return residuals
        links = total([pull * domain.power(letters, n) for n, pull in pulls.items()])
        on_site = [scaled(domain.power(letters, n), c) if n else c for n, c in own.items()]
        action = total([scaled(links, 0.5), *on_site])
        return {"action": action, **domain.observables(site, letters), **residuals}
