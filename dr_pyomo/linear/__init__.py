"""Sparse least squares on linear balances: factorisation, elimination and variances."""
