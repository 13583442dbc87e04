"""Scripts that use the library as a researcher would: `python -m experiments.NAME`."""
