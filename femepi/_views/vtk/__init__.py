"""Results for ParaView and pyvista."""
