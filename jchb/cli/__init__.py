"""The `jchb` command."""

import sys
from collections.abc import Sequence

from jchb.cli import interrupts

__all__ = ["main"]


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Without `words` the process is its own."""
    if words is None:
        interrupts.end_at_once()
    from jchb.cli.program import run  # with JAX, which takes a second

    if words is not None:
        return run(words, own_process=False)
    status = run(sys.argv[1:], own_process=True)
    if status == interrupts.INTERRUPTED:
        interrupts.leave()
    interrupts.end_at_once()
    return status
