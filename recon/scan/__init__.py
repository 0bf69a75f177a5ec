"""The raw scan, and what turns it into a reconstruction problem."""
