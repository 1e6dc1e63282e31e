"""Checks of fit, each a table and a figure."""
