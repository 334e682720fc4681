"""What is made of runs: differentiable estimates, scans, fits and the paper's table."""
