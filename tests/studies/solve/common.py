import jax

import jchb
from tests.support import KEY

ONE = {"devices": jax.devices()[:1]}


def solve(model, **options):
    return jchb.solve(KEY, model, **options, **ONE)


def outcomes(result):
    return {one.method: one.outcome for one in result.attempts}


def attempt(result, method):
    return next(one for one in result.attempts if one.method == method)


def repeated(result, model):
    """The run of the call that the result prints."""
    call = str(result).split("repeat with: ")[1].split("\n")[0]
    return eval(call[:-1] + ", **ONE)", globals(), {"key": KEY, "model": model})
