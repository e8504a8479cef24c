"""What `configure` can set: the settings by subject, their valid ranges, and their defaults."""
