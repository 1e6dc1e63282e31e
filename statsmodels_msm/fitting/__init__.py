"""Joins a study and its panel to the array code, and records the fit."""
