"""From a solution to the image that is shown: the bias field, and masking of air."""
