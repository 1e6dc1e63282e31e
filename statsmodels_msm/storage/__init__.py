"""Models and results as plain, versioned data, for pickling and for files."""
