"""Compiled linear algebra that the samplers, EM and the data-driven defaults all use."""
