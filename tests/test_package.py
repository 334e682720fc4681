"""The layout, the public surface, and the examples in the docstrings."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re

import pytest

import jchb
from jchb.models import CATALOGUE
from tests.support import ROOT, python

LAYERS = [
    "spaces",
    "representations",
    "lattice",
    "actions",
    "gauge",
    "fermions",
    "models",
    "exact",
    "samplers",
    "analysis",
    "run",
    "studies",
    "plot",
    "cli",
]
SOURCES = sorted((ROOT / "jchb").rglob("*.py"))
PUBLIC = [
    jchb,
    jchb.exact,
    jchb.fermions,
    jchb.gauge,
    jchb.lattice,
    jchb.plot,
    jchb.representations,
    jchb.samplers,
    jchb.spaces,
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def layer(name):
    return LAYERS.index(name) if name in LAYERS else -1


def test_imports_point_one_way():
    for path in SOURCES:
        own = path.relative_to(ROOT / "jchb").parts[0].removesuffix(".py")
        used = {name.split(".")[1] for name in imported(path) if name.startswith("jchb.")}
        if not own.startswith("__") and own != "_public":
            assert max(map(layer, used), default=-1) <= layer(own), path


def test_every_part_of_the_package_has_a_row_and_its_tests():
    for path in (ROOT / "jchb").iterdir():
        if not path.name.startswith("_") and path.name != "py.typed":
            assert path.stem in LAYERS
            assert (ROOT / "tests" / (path.name if path.is_dir() else f"test_{path.name}")).exists()


def test_the_general_code_names_no_method_and_no_model():
    """So a new one edits neither the verdict nor the engine."""
    specific = re.compile(
        r"jchb\.(samplers\.(heat_bath|langevin|reweighting|hmc|tempering)|models)"
    )
    for folder in ("analysis", "run"):
        for path in (ROOT / "jchb" / folder).glob("*.py"):
            assert not any(map(specific.match, imported(path))), path


def test_no_sampler_and_no_general_code_names_a_space():
    """So a new one is one file. Only the heat bath's site updates are made for one variable."""
    specific = re.compile(r"jchb\.spaces\.(line|circle|complex_plane|finite|matrices|unitary)")
    for folder in ("samplers", "analysis", "run", "studies", "cli"):
        for path in (ROOT / "jchb" / folder).rglob("*.py"):
            if path.parent.name != "heat_bath":
                assert not any(map(specific.match, imported(path))), path


def test_the_catalogue_holds_only_public_models():
    files = {path.stem for path in (ROOT / "jchb/models").glob("[!_]*.py")}
    assert files == {entry.make.__name__ for entry in CATALOGUE.values()} <= set(jchb.__all__)


def module_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other():
    """Not even inside a function, or only for a type. A package's face may import its parts."""
    modules = {module_of(path): path for path in SOURCES if path.stem != "__init__"}
    graph = {
        module: {*imported(path), *(name.rpartition(".")[0] for name in imported(path))}
        & set(modules)
        for module, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)


def test_few_parameters_are_a_bare_any():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in SOURCES)
    annotations = [
        ast.unparse(node.annotation)
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) and node.annotation
    ]
    assert annotations.count("Any") < 0.05 * len(annotations)


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_public_functions_name_and_describe_their_arguments(module):
    for name in module.__all__:
        function = getattr(module, name)
        if not callable(function) or inspect.isclass(function):
            continue
        arguments = inspect.getdoc(function).partition("Args:")[2].partition("Returns:")[0]
        for argument, parameter in inspect.signature(function).parameters.items():
            assert re.search(rf"\b{argument}\b[\w,\s]*:", arguments), (name, argument)
            # The parameters of these have the user's names, and BlackJAX's.
            others = name in ("contour", "from_blackjax")
            assert parameter.kind != parameter.VAR_KEYWORD or others, name
        assert "Returns:" in inspect.getdoc(function) or name == "save", name


def test_importing_changes_no_configuration_and_loads_nothing_heavy():
    script = (
        "import sys, jax; before = dict(jax.config.values); from jchb import *;"
        "assert before == jax.config.values;"
        "assert not {'matplotlib', 'arviz', 'pyerrors', 'optax', 'blackjax'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count() == 2"
    )
    child = python("-W", "error", "-c", script)
    assert (child.communicate()[1], child.returncode) == ("", 0)


def test_docstring_examples():
    paths = [path for path in SOURCES if ">>>" in path.read_text(encoding="utf-8")]
    outcomes = [doctest.testmod(importlib.import_module(module_of(path))) for path in paths]
    assert outcomes and all(outcome.attempted and not outcome.failed for outcome in outcomes)
