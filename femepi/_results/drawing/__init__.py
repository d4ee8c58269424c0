"""Maps and curves, shared by every figure."""
