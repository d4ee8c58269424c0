"""A checked study becomes a system, and a run of it becomes a record."""
