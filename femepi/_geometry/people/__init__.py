"""Counts of people, laid on a mesh with their totals exact."""
