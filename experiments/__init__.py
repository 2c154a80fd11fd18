"""Short studies that use only the public API."""
