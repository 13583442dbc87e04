"""Compiled CPU loops on NumPy arrays. They are imported on first use, as Numba is slow to load."""
