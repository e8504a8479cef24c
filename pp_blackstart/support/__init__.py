"""Tools that every folder may use: errors, checks of arguments, files, sparse factors, progress bars and OpenDSS."""
