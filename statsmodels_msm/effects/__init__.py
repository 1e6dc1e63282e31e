"""Random effects: where they lie among the parameters, their variances, and their integral."""
