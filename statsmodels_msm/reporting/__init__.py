"""Summaries, tests, comparison, checks of fit, and plots."""
