# Preconditioned and safeguarded: one forward-adjoint pair per iteration.
defaults:
  - vpal_schema
