"""Jobs that combine the simulation, the theories and the stability analysis."""
