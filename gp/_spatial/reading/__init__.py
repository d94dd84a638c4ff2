"""Readers that turn users' tables, dates, categories, points and rasters into plain arrays."""
