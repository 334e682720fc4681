"""What jchb's docstrings need before Griffe can read them in Google's style."""

import inspect
import re

import griffe

_SHARED = re.compile(r"^    (\w+(?:,\s+\w+)+): (.*(?:\n        .*)*)", re.MULTILINE)
_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)


def _one_for_each(entry: re.Match[str]) -> str:
    names, meaning = entry.groups()
    return "\n".join(f"    {name}: {meaning}" for name in re.split(r",\s+", names))


class Readable(griffe.Extension):
    """Arguments that share a description each get it, and examples become code."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = _SHARED.sub(_one_for_each, obj.docstring.value)
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", text)

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        """A default that is an internal constant is shown by its value."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and func.parent.is_module:
                function = griffe.dynamic_import(func.path)
                value = inspect.signature(function).parameters[parameter.name].default
                if isinstance(value, int | float | str):
                    parameter.default = repr(value)
