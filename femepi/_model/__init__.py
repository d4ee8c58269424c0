"""Compartments, flows and their derivatives. Knows nothing of meshes."""
