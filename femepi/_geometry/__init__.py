"""Outlines, meshes, regions and population. Knows nothing of models."""
