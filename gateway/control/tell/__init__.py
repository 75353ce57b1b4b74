"""What is sent: the phase, the ramp, the requests, and the fail-safe."""
