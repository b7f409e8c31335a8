"""Filters made from filters: the minimum-phase one, and the nearest valid product filter."""
