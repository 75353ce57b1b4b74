"""From readings to limits. A function of readings, settings and a time that is passed in."""
