"""Resilience: linear measures, settling times and minimal shocks."""
