"""Takagi-Sugeno fuzzy models, and certificates for impulsive control."""
