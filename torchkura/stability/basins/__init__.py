"""Basin stability: how likely a locked network is to lock again after a kick at one node."""
