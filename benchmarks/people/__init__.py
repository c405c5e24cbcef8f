"""Person-by-person models for `individuals.py`."""

from people import development, held_out

MODELS = development.MODELS | held_out.MODELS
