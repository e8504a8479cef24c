"""The switching sequences that the search tries.

An `Intent` says what is to be switched, and `intent.simulate` turns it into switching that keeps the rules.
`strategies` makes intents, `routes` finds the trees along which the grid and the islands grow, and `pruning` takes
useless switching out of a finished plan.
"""
