import json
import sys

import numpy as np
import pytest

from jchb.cli import main, models, parser
from tests.support import quadrature

SOURCE = """# φ at each site, in an imaginary field
import jax, jchb
jax.config.update("jax_enable_x64", True)
print("this is no JSON")

def term(phi, c):
    return phi.here**4 + c["h"] * phi.here

def model(shape, h=1j):
    observables = {"x": lambda phi, c: phi.here}
    return jchb.local_model(term, shape=shape, couplings={"h": h}, observables=observables)
"""
OTHERS = """import jchb, numpy as np
from sibling_of_the_model import QUARTIC
fixed = jchb.phi4(6, 0.5j, quartic=QUARTIC)
def needy(size, beta, *, quartic=1): return jchb.phi4(size, beta, quartic=quartic)
def steps(steps): return jchb.oscillator(steps)
def anything(shape=(4,), **couplings): return jchb.phi4(shape, **couplings)
def nothing(): pass
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my models").mkdir()
    (tmp_path / "my models" / "sibling_of_the_model.py").write_text("QUARTIC = 3")
    return tmp_path / "my models" / "an action.py"


def test_an_own_function_runs_from_a_windows_file(file, capsys):
    file.write_bytes(SOURCE.replace("\n", "\r\n").encode("utf-8-sig"))
    flags = "--shape 4 --set h=0.5i --method reweighting --sweeps 2000 --json"
    assert main(["run", "--model", f"{file}:model", *flags.split()]) == 0
    found = json.loads(capsys.readouterr().out)["observables"]["x"]
    exact = quadrature(lambda x: x**4 + 0.5j * x, lambda x: x)
    assert abs(complex(*found["mean"]) - exact) < 4 * abs(complex(*found["error"])) < 0.02


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    ("name", "flags", "shape", "couplings"),
    [
        ("fixed", "", (6,), {"quartic": 3}),
        ("fixed", "--beta -i", (6,), {"beta": -1j}),
        ("needy", "--shape 3x2 --set beta=1 quartic=2", (3, 2), {"beta": 1, "quartic": 2}),
        ("steps", "--set steps=0.1-0.1i,-i", (2,), {"steps": [0.1 - 0.1j, -1j]}),
        ("anything", "--beta i --set quadratic=0", (4,), {"quadratic": 0}),
    ],
)
def test_a_name_is_a_model_or_a_function(file, encoding, name, flags, shape, couplings):
    file.write_text(OTHERS, encoding)
    model = models.family(parser.parse(["run", "--model", f"{file}:{name}", *flags.split()]))()
    assert model.shape == shape
    for key, value in couplings.items():
        np.testing.assert_array_equal(model.coupling(key), value)


@pytest.mark.parametrize(
    ("source", "words", "cause"),
    [
        (SOURCE.replace("c):\n", "c)\n"), "model --shape 4", "line 6: SyntaxError"),
        (SOURCE.replace("jax, jchb", "jax, jhcb"), "model", "line 2: ModuleNotFoundError"),
        (SOURCE.replace('c["h"]', 'c["g"]'), "model --shape 4", "line 7: "),
        (SOURCE.replace("c: phi.here}", "c: psi}"), "model --shape 4", "line 10: "),
        (SOURCE.replace("phi.here**4", "abs(phi.here)"), "model --shape 4", "line 11: ValueError"),
        (SOURCE + "raise SystemExit(0)", "model", "line 12: SystemExit"),
        (SOURCE, "model", "needs --shape"),
        (SOURCE, "modle", "Did you mean 'model'"),
        (SOURCE, "jax", "must be a model"),
        (SOURCE, "model --shape 4 --set g=1", "Choices: h"),
        (SOURCE, "model --shape 4 --set h=1,5", "ambiguous"),
        (OTHERS, "fixed --shape 8", "function of shape"),
        (OTHERS, "needy --shape 8", "needs --set beta"),
        (OTHERS, "nothing", "returned NoneType"),
        (OTHERS, "nothing --shape 4", "takes no shape"),
        ("", "model", "defines no model"),
        ("PK\0", "model", "not a Python file"),
        (None, "model", "cannot read"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_fault_is_reported_with_its_line(file, source, words, cause, capsys):
    if source is not None:
        file.write_text(source, "utf-8")
    name, *flags = words.split()
    assert main(["run", "--model", f"{file}:{name}", *flags]) == 2
    output, errors = capsys.readouterr()
    assert output == "" and cause in errors.splitlines()[-1] and "Traceback" not in errors
