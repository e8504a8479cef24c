"""This folder works out what a plan costs and saves, and the decision that follows."""
