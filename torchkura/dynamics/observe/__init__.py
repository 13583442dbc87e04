"""What is kept of the phases as the steps go by."""
