"""What the rows say about a fit: what they leave open, and what to doubt."""
