"""Scoring, the choice of smoothing, covariances and identifiability. Arrays only."""
