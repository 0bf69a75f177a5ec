"""Many jobs from one command: a cohort's scans, or a sweep."""
