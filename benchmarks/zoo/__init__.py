"""Posteriors with independent references, written as a user would write them."""

from zoo import closed_forms, models
from zoo.base import Posterior

POSTERIORS = closed_forms.POSTERIORS | models.POSTERIORS

__all__ = ["POSTERIORS", "Posterior"]
