"""Helpers that every layer shares: errors, checks, names, files and tables."""
