"""Person-by-person models for `individuals.py`."""

from people import development

MODELS = development.MODELS
