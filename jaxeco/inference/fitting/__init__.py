"""Maximum likelihood: from tables of observations to estimates and their intervals."""
