"""What is remembered across restarts for the owner's sake: the plots, and the early warnings' evidence."""
