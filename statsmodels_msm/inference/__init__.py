"""Wald and likelihood-ratio tests, the comparison of fits, and the bootstrap."""
