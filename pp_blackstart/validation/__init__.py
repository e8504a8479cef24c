"""Independent tests of a plan: its rules, an AC power flow, and the screening of transients."""
