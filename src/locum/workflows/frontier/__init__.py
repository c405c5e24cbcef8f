"""The best of a space of strategies, with the parameters integrated out. See docs/frontier.md.

Here a *strategy* is a strategy of care: one value for each setting. A *draw* is one row of the
sample of the parameters, with a seed and a size where the model is stochastic.
"""
