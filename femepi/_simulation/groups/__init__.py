"""Splitting a study by group: its values, residents and contacts."""
