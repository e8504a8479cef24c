"""What a solve hands back, and what follows from it."""
