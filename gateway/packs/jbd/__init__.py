"""JBD (Jiabaida): the UP16S rack BMS, and the DD A5 protocol of its other boards."""
