"""The line to the packs: opening it, who is asked next, and listening."""
