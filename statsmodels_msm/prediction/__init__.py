"""P(s, t), the quantities derived from it, and their intervals."""
