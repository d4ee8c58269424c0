"""Outlines and regions: reading, projecting, naming and repairing them."""
