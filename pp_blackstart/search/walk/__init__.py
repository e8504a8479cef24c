"""Valid plans without a solver: walk forward through the steps, and in each take what every rule allows."""
