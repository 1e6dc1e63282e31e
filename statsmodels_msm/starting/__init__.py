"""Where a fit starts, and which hidden state has which label."""
