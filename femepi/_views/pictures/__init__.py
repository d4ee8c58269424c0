"""Every picture, and the maps and curves that they share."""
