"""From what a format holds, scanner readouts or plain arrays, to a scan."""
