"""Users' actions and observables: what they compute, and where they are not holomorphic."""
