"""All that knows of an earlier release."""
