"""The rounds that evaluate candidate designs and turn the best into plans."""
