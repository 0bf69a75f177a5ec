"""Judging a scan's raw data, before anything is estimated from them."""
