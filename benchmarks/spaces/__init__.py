"""Spaces of strategies whose truth is known by enumeration. They share no code with locum."""

from spaces import screening, vaccination

SPACES = {space.name: space for space in (screening.SPACE, vaccination.SPACE)}
