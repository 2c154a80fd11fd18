"""Files: models in, results out and in again."""
