"""What the user asked for, and what is stored: the commands, their settings and their folders."""
