"""What each concern allows: one function for each rule of docs/limits.md, with no state."""
