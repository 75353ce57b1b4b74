"""What is true now: merged replies, their age and plausibility, and which packs are on the busbar."""
