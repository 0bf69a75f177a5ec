# Algorithm 1 as printed. It diverges at strong l1 weights.
defaults:
  - vpal_paper_schema
