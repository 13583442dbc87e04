"""What is kept of a run as it goes. A measure does not know who took the steps."""
