"""Scripts that use the library as a researcher would. Run each with `python -m experiments.NAME`."""
