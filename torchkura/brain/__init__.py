"""The model beside measured activity: scans, fits, and the rivals that both must beat."""
