"""Why a result is as it is: dark load, a missed deadline, a wide gap."""
