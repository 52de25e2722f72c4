"""What a loop written for stock optimizers relies on without saying so, imitated for pairs and players.

No update rule needs these files. Each restores one side effect that ``backward`` and a torch optimizer have by
themselves. A new side effect should be refused or warned of, and not imitated here.
"""
