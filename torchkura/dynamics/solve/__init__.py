"""Advance a system by a plan: to chosen times, or until its averages have settled."""
