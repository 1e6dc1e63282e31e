"""From the user's table to a checked panel, and from the panel to blocks of pieces."""
