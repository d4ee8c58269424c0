"""Values from data: series in time, tables, rasters and attributes."""
