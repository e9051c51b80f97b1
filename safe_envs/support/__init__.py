"""Errors, array types, limits, and safe reading and writing of files."""
