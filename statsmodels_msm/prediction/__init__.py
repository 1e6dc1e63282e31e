"""P(s, t), the quantities derived from it, their intervals, and simulation."""
