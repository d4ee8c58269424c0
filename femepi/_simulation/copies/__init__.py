"""Many variants of a well-mixed study at once, as unconnected nodes that fill the vector lanes."""
