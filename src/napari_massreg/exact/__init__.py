"""The paper's problems: the model, multilevel inexact SQP, and its linear solvers."""
