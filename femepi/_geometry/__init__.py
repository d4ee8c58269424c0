"""Domains, built from maps, meshes and people. Knows nothing of models."""
