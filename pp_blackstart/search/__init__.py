"""The search for a plan and for a bound on its objective. `docs/method.md` explains the steps."""
