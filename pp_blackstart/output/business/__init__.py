"""What a plan costs and saves, and the decision that follows."""
