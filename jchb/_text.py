"""Text for a terminal or a log that cannot show Greek letters."""

import locale
import re
import sys

_SPELLED = {
    **{"β": "beta", "μ": "mu", "σ": "sigma", "τ": "tau", "θ": "theta", "φ": "phi", "π": "pi"},
    **{
        "R̂": "Rhat",
        "∂": "d",
        "×": "x",
        "−": "-",
        "·": "*",
        "…": "...",
        "′": "'",
        "⟨": "<",
        "⟩": ">",
    },
}
_POWERS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


def printable(text: str) -> str:
    """`text`, spelled in ASCII if standard output, or a file opened by default, cannot hold it."""
    try:
        for encoding in (getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)):
            f"β∂{text}".encode(encoding or "utf-8")
    except (UnicodeError, LookupError):
        for symbol, spelling in _SPELLED.items():
            text = text.replace(symbol, spelling)
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda power: "^" + power[0].translate(_POWERS), text)
        return text.encode("ascii", "backslashreplace").decode()
    return text
