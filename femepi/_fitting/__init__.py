"""A fit, from its settings and data to its record."""
