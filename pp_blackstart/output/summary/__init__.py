"""This folder makes the summary that a solve returns, and the notes in it."""
