"""Compiled CPU loops on NumPy arrays. They are imported on first use, as Numba is slow to load.

Numba's cache follows only the file of the function it compiled: after editing a file that a
kernel imports, delete this folder's `__pycache__`.
"""
