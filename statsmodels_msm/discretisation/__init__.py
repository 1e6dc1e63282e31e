"""Time cut into steps, and chains packed into blocks for the numerical core."""
