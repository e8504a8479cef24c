"""The plugin's tables in a net: creating them, writing results, and noticing later changes."""
