"""One way for every command to know its job, to resume it, and to publish its result whole."""
