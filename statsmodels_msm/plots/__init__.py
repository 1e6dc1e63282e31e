"""From tidy tables to figures. matplotlib is imported when the first is drawn."""
