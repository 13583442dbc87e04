"""Sparse products, eigen-solvers and fixed points. Nothing here knows about oscillators.

Blocks of vectors are `(B, N, C)`: C columns for each of B matrices.
"""
