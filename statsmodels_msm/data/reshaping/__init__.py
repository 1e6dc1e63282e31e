"""From the layouts in which people hold their data to a row for each observation."""
