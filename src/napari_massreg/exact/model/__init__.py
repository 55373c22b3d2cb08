"""The discrete problem (P_h) of Wlazło, Feßler, Pinnau, Siedow and Tse, arXiv:1609.04043.

Equation numbers throughout `exact` are that paper's.
"""
