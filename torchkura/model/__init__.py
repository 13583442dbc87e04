"""The equation: one file for each of its parts, and the system that they make up."""
