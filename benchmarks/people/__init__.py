"""Person-by-person models for `individuals.py`."""
