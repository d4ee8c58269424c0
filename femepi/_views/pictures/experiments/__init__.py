"""Pictures of mesh experiments and of the papers, drawn from plain values."""
