"""The figures and tables of Restrepo, Ott and Hunt (2005), through the library's public names."""
