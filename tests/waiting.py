"""Waiting for another thread or process."""

import time

#: Only ends a test that hangs. No machine is so slow that one which is right could reach it.
PATIENCE_S = 600


def wait_for(condition):
    """Returns the first value of it that is true."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value
