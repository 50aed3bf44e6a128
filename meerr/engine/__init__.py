"""Quadrature, the projection, solvers and the sandwich. Arrays only."""
