"""The equations of the phase-resolved theory, and their solver."""
