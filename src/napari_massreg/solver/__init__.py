"""Multilevel inexact SQP and its linear solvers."""
