"""From a recording to a model that can be run: its network, its function and its noise."""
