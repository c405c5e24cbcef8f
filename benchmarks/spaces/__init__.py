"""Spaces of strategies whose truth is known by enumeration. They share no code with locum."""

from spaces import prevention, screening, vaccination

SPACES = {space.name: space for space in (screening.SPACE, vaccination.SPACE, prevention.SPACE)}
