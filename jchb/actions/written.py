"""What the models share that are made of a user's function, on any space."""

from collections.abc import Callable
from typing import Protocol

from jchb._functions.frozen import Frozen, Program
from jchb._functions.signature import signature
from jchb._types import Json, PyTree, Shape
from jchb.actions.formulas import WithFormulas
from jchb.actions.interfaces import Written
from jchb.actions.sites import SiteModel
from jchb.actions.trials import generic


class Origin(Protocol):
    """The part of a model's form that tells where it came from."""

    @property
    def fingerprint(self) -> complex: ...

    @property
    def remake(self) -> Callable[[Shape, PyTree], SiteModel] | None:
        """Makes the model again, given a shape and couplings."""


class FromFunction(Written, WithFormulas):
    function: Frozen
    form: Origin

    @property
    def program(self) -> Program:
        return self.function.program(self.couplings)

    @property
    def signature(self) -> Json:
        return signature(self.function, generic(self.couplings))

    @property
    def fingerprint(self) -> complex:
        return self.form.fingerprint

    def resized(self, shape: Shape) -> SiteModel | None:
        assert self.form.remake is not None
        try:
            found = self.form.remake(shape, self.couplings)
        except Exception:  # a user's function may be written for the one shape
            return None
        # Nor is it the same model if a function reads the shape, or a variable that has changed.
        return (
            found if isinstance(found, FromFunction) and found.function == self.function else None
        )
