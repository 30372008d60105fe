"""Decoders, objectives and fitting: arrays in, weights out.

Modules that need torch are imported only when a fit needs them, so that rollout actors and
count-based fits start in a fraction of the time.
"""
