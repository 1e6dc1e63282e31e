"""Summaries, and tables of coefficients."""
