"""Spaces of strategies whose truth is known by enumeration. They share no code with locum."""

from spaces import aneurysm, prevention, screening, vaccination

SPACES = {each.SPACE.name: each.SPACE for each in (screening, vaccination, prevention, aneurysm)}
