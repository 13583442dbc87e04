"""What every layer shares: errors, argument checks, seeds, batch axes and memory limits."""
