"""Take out each line of a grid in turn, and see what becomes of the grid."""
