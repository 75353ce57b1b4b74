"""What has been shown over time. Nothing here is concluded from one reading, and all of it lapses."""
