"""The sections on a search of a space of strategies."""
