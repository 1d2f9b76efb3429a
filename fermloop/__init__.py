"""A soft-real-time control runtime for bioreactors."""

__version__ = "0.1.0"
