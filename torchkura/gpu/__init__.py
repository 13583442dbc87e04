"""Triton kernels on flat tensors. They are imported on first use, as Triton is optional.

With `TRITON_INTERPRET=1`, set before Triton is imported, they run slowly on CPU tensors.
"""
