"""Users' tables, dates, levels, points and rasters, down to plain arrays."""
