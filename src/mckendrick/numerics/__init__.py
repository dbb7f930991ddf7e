"""Panels, quadrature, complex roots and continuation. No epidemiology."""
