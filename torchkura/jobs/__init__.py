"""Long work in numbered pieces, which are stored as they finish and may run on other machines."""
