"""What is minimised: measurements, terms, penalties and weights."""
