"""Early warnings: what shows only across the whole stack, over hours. They never change a limit."""
