"""From defining a user's model to the end of its first sweep, each in a new process.

Tables are built beforehand.
"""

import subprocess
import sys

import jax
from common import conclude, sample, seconds_of, table

import jchb
from jchb.models.oscillator import STEPS

METHODS, MOST_SECONDS = ("heat_bath", "langevin", "reweighting"), 15
STANDARD = {
    "Bose gas on 4⁴": lambda: jchb.bose_gas((4,) * 4, 1.0),
    "SU(3) spins on 6³": lambda: jchb.su3_spins((6,) * 3, 0.125, 0.02, 1.0),
    "U(1) on 6²": lambda: jchb.u1_gauge((6, 6), 0.3j),
    "Thirring, 16 sites": lambda: jchb.thirring(16, 1.0, 1.0, 0.5),
    "oscillator, 20 steps": lambda: jchb.oscillator(STEPS),
}


def in_a_new_process(model: str, method: str) -> float:
    return float(subprocess.check_output([sys.executable, __file__, model, method]))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:]:
        make, method = STANDARD[sys.argv[1]], getattr(jchb, sys.argv[2])
        print(seconds_of(lambda: sample(method(make()), sweeps=1, warmup=0).fields))
        return
    jchb.heat_bath(STANDARD["U(1) on 6²"]())
    times = {model: [in_a_new_process(model, method) for method in METHODS] for model in STANDARD}
    table(
        ["seconds", *METHODS], ([model, *(f"{t:.1f}" for t in row)] for model, row in times.items())
    )
    conclude(
        {f"each takes at most {MOST_SECONDS} s": max(map(max, times.values())) <= MOST_SECONDS}
    )


if __name__ == "__main__":
    main()
