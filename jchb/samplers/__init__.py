"""The parts of a sampler, all pure.

`jchb.heat_bath(model, update=..., schedule=...)` takes a site update (`table`, `harmonic_table`,
`fft`, `paper`, `shift`) and a schedule (`coloured`, `lexicographic`, `lazy`). A table takes a
filling (`atoms`, `two_branches`). The types are there for writing parts of your own.
"""

from jchb.samplers.base import Info, Sampler, State
from jchb.samplers.fillings import atoms, two_branches
from jchb.samplers.harmonic import harmonic_table
from jchb.samplers.rebuilt import fft, paper
from jchb.samplers.schedules import Schedule, coloured, lazy, lexicographic
from jchb.samplers.shifted import shift
from jchb.samplers.sweep import Draw, Noise, Outcome, SiteUpdate
from jchb.samplers.tabulated import table

__all__ = [
    "Draw",
    "Info",
    "Noise",
    "Outcome",
    "Sampler",
    "Schedule",
    "SiteUpdate",
    "State",
    "atoms",
    "coloured",
    "fft",
    "harmonic_table",
    "lazy",
    "lexicographic",
    "paper",
    "shift",
    "table",
    "two_branches",
]
