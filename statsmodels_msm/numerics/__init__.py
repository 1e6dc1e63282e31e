"""Matrix exponentials, their gradients, and the likelihood. Arrays only."""
