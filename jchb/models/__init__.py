"""Actions, their conditionals and their observables. A model knows no sampler."""
