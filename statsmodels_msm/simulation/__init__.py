"""Simulated histories, and the tables that a study would record of them."""
