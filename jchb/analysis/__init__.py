"""From sweeps to numbers: measurements, errors, derivatives and the verdict."""
