"""What `packgate setup` does, apart from how it asks."""
