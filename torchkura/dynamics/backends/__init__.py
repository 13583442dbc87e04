"""Who takes the steps. Every backend gives the same phases and the same sums, to rounding."""
