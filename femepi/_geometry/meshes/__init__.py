"""Triangle meshes: making, refining and measuring them."""
