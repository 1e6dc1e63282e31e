"""A panel's rows as a likelihood, on whichever mesh is fine enough."""
