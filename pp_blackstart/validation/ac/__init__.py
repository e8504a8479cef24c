"""Plans in a three-phase AC power flow."""
