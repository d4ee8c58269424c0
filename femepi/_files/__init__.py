"""Users' files in and ours out: text, tables, dates, numerals and safe writes."""
