"""A fit arranged for showing: its series, tables and text."""
