"""What a solve hands back, and what follows from it: the single operations, the unserved load and the gaps."""
